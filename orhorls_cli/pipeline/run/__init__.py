"""This package does the job of `run` and `compare`: it feeds a log to an estimator, scores it, and finds warnings.

Start at `runner.py`. Its `Run` passes each block of rows, with the estimator's results, to its *sinks*: callables that
write the results or gather statistics. `diagnosis.py` turns what was gathered into warnings.
"""
