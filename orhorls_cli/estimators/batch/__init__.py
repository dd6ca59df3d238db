"""This package fits a window of rows all at once: arrays go in, a result comes out, and no state is kept.

Start at `fit.py`, which lists the steps of the fit and the module that holds each one.

Terms that the modules share:

- An *entry* is the reading of one output in one row.
- A *system* is a matrix of coefficients, (regressors, outputs).
- A *deviation* is a standard deviation.
- An *inlier* is an entry whose residual is ordinary noise. An *outlier*, or *glitch*, is a bad reading.
- A *tied* entry repeats a value too exactly to hold any noise, as a clipped or switched-off sensor does.
  The value that it repeats is a *point mass*.
- An entry's *spread* is its noise deviation divided by the usual one of its output.
- A *root* of an information matrix H, the weighted sum of x x' over the regressor vectors x, is an R with R' R = H.
- A *shock* is a large disturbance of the plant itself, which goes on through the lagged outputs.
"""
