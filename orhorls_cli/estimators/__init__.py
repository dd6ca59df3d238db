"""This package holds the estimator, which learns y = F x + outliers + noise one row at a time.

Start at `estimator.py`. Nothing here knows of files or terminals.

- `methods.py` and `options.py` say which algorithms there are, and how each can be set.
- `regressors.py` builds the regressor vector from the inputs and the lagged outputs.
- `batch/` fits a window of rows all at once. The first such window is the warm-up.
- `stream/` runs the recursive filter after the warm-up, and reacts to changes of system and sensor faults.
- `dynamics.py` reads an estimate as a difference equation, with its gains and poles.
- `events.py` lists what an estimator reports while it runs.
- `complex_*.py` present complex data to the real estimator as real and imaginary parts.
- `plain/` runs a method that is written as a plain Python class, and `choice/` chooses options for `--auto`.

Terms that the modules share:

- *The paper* is Slavakis and Banerjee, "Robust Hierarchical-Optimization RLS Against Sparse Outliers".
- The *outlier step* of a method decides, for each row, how much of each residual is an outlier.
- The *update* of a method is the recursion that then learns the coefficients from that row.
- An *automatic* method learns a mixture model of noise and outliers. The *paper's methods* are all the others.
"""
