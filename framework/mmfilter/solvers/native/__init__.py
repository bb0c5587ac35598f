"""The kernels: a filter step as small compiled functions over one preallocated workspace. Start reading at step.py.

Kernels allocate nothing and return only scalars, so their arrays are fields of the workspace. Those arrays carry
no length, which is why sizes are passed beside them. Kernels check no bounds either. With NUMBA_DISABLE_JIT=1
the same code runs as Python on NumPy arrays, which do check them, and the tests run it both ways.
"""
