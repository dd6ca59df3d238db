"""This package holds the *updates*, each of which learns the system from a row's screened residual.

`shared_rls.py` is the shortest, and `ho_rls.py` is the paper's Algorithm 1.
"""
