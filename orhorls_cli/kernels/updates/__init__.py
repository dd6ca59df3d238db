"""This package holds the *updates*: the algorithms that adapt the coefficients once a row's outliers are known.

`shared_rls.py` is the shortest, and `ho_rls.py` is Algorithm 1 of Slavakis and Banerjee's paper.
"""
