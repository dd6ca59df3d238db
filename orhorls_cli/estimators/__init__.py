"""This package holds the estimator, which learns y = F x + outliers + noise one row at a time.

Start at `estimator.py`. Nothing here knows of files or terminals.

- `methods.py` and `options.py` say which algorithms there are, and how each can be set.
- `regressors.py` builds the regressor vector from the inputs and the lagged outputs.
- `batch/` fits a window of rows all at once. The first such window is the warm-up.
- `stream/` runs the recursive filter after the warm-up, and answers changes of system and sensor faults.
- `dynamics.py` reads an estimate as a difference equation, with its gains and poles.
- `events.py` lists what an estimator reports while it runs.
- `complex_*.py` present complex data to the real estimator as real and imaginary parts.
- `plain/` runs a method that is written as a plain Python class, and `choice/` chooses options for `--auto`.
"""
