"""This package decides, from their values, what a log's columns and times are. Every job may ask it.

- Columns: `columns.py` and `bulk.py` classify a column and summarise its readings. `codes.py` finds error codes, and
  `stuck.py` finds stuck or clipped readings. `whole.py` applies these to a whole log, and `running.py` to a stream.
- Times: `time_columns.py` finds them, `times.py` parses them with `dates.py` and `time_numbers.py`, and `spacing.py`
  finds their step and their holes.
- Devices: `devices.py` tells whether the rows come from several devices.
"""
