"""The compiled path: small functions over one preallocated workspace, reached through `entry`.

Kernels allocate nothing and check no bounds. With NUMBA_DISABLE_JIT=1 the same code runs as
Python on NumPy arrays, which do check them; the tests run it both ways.
"""
