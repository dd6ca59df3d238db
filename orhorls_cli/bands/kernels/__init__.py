"""This package holds the arithmetic of `cancel` that Numba compiles."""
