"""Solvers of the outlier step, one a file.

Each module has `prepare(precision, theta)`, which returns the solver's state, and registers
an implementation of `penalised.solve` for that state's class.
"""
