"""This package is the command `orhorls cancel`: `command.py` declares its flags, and `execution.py` runs it."""
