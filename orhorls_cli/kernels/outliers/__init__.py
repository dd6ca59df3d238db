"""This package holds the *screeners*, each of which finds the outliers in a row's residual.

`penalised.py` is the paper's outlier step, and `mixture.py` is that of the default method.
"""
