"""This package holds the *screeners*, each of which finds the outliers in a row's residual.

`penalised.py` finds them by a sparsity penalty, as Slavakis and Banerjee do. `mixture.py` finds them by a mixture
model, for the default method.
"""
