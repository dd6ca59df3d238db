"""Choosing a model's intercept, lags, delay and forgetting from its first rows: `--auto`."""
