"""This package runs the methods that are written as plain Python classes: a user's own, and the built-in rivals that
benchmarks compare with.

Such a class is built from a `WarmStart`. It has an attribute `system` and a method `update(x, y)`.
"""
