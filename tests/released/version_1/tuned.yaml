# Noise settings fitted to 40 measurements, by likelihood.
version: 1
model:
  type: constant_velocity
  axes: [x, y]
  acceleration_noise: 6.074e-06
initial: {mean: [0, 100, 4, 0], covariance: 1.0}
sensors:
  gps:
    type: direct
    states: [x, y]
    noise: {type: student_t, scale: [0.2228, 0.3593], dof: [1.973, 100.0]}
