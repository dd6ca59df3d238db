"""This package does the job of `cancel`, for both the command and the Python function. Start at `cancellation.py`."""
