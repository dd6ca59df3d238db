"""This package is `orhorls compare`, which ranks methods on a file or on simulated data.

`command.py` declares the flags, `sweeps.py` reads `--sweep`, and `request.py` checks the rest. `execution.py` runs the
request through `on_file.py` or `on_scenarios.py`, and `writing.py` gives the results.
"""
