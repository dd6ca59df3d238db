"""Compiled per-sample code. Importing any module of this package loads Numba."""
