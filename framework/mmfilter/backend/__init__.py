"""The only code that imports Numba, and all use of its private API.

A small filter step is about a microsecond of arithmetic. Numba's public API would add several times that
to each step, and half a minute to the first compile. Each module here removes one such cost:

    structs   Passes the whole workspace as one pointer, so that no array is unboxed or reference-counted.
    jit       Optimises the kernels once, in the entry function. Numba would optimise each on its own as well.
    simd      Emits loops for arrays of 2 to 50 numbers. LLVM tunes its own for long arrays.
    calls     Calls a plugin's function by its address, so that one compiled engine serves every plugin.
    cache     Loads cached machine code without importing Numba's compiler, which halves a node's start-up time.
              It also refuses damaged code, and code whose `fingerprint` has changed.
    compiled  Lets one of a plugin's `@compiled` functions call another.

Private API can change in any release of Numba. So pyproject.toml allows only the versions that the tests have run on.
"""
