"""Estimator files: read, checked, and resolved into the arrays that the solvers use."""
