"""This package saves an estimator to a state file, and loads it again so that a run goes on bit for bit.

`schema.py` defines every entry of the format. `translation.py` and `tracker_entries.py` map the estimator's fields to
those entries, `container.py` stores the entries in HDF5, and `migration.py` brings older files up to date.
"""
