"""A source through an estimator to the writers, with its scores and warnings."""
