"""This package chooses a model's intercept, lags, delay and forgetting from the first rows of a log, for `--auto`.

Start at `options.py`, which lists the steps of the choice.
"""
