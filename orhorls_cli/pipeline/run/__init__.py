"""The job of `run` and `compare`: a source through an estimator, with its scores and warnings."""
