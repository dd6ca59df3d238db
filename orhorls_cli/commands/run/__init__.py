"""This package is `orhorls run`, which learns from a file or a pipe row by row.

`command.py` declares the flags, and `request.py` checks them. `execution.py` opens the data and the estimator,
`job.py` feeds the rows to it, and `writing.py` writes each row's results.
"""
