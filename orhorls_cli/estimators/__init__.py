"""The estimator and what it does between samples. Nothing here knows of files or terminals."""
