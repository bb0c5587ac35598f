"""The filters that mmfilter is compared with. They share no code with it.

Each takes a `System` and one run's measurements (T, m), and gives the means (T, n) and covariances (T, n, n).
`extended_kalman` takes an estimator's settings and a stamped log instead.
"""

from benchmarks.rivals.extended import extended_kalman
from benchmarks.rivals.gaussian import kalman, lfmm, tfvb
from benchmarks.rivals.particles import student_particles, true_noise_particles
from benchmarks.rivals.projection import project_onto_ring

__all__ = [
    "extended_kalman",
    "kalman",
    "lfmm",
    "project_onto_ring",
    "student_particles",
    "tfvb",
    "true_noise_particles",
]
