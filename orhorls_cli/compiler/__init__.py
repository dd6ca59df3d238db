"""This package compiles the *kernels* (the numerical functions) with Numba, and alone uses its private parts.

`jit.py` has the decorators and the cache, and is the place to start. `simd.py` adds SIMD vectors to the language of the
kernels, `packing.py` and `views.py` make calls to them cheap, and `passes.py` makes them quicker to compile. Importing
any module here but `sources.py` loads Numba.
"""
