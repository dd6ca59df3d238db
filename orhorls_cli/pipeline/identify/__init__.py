"""This package does the job of `identify`, for the command and for Python: it turns whole logs into a plant model."""
