"""This package is the command `orhorls clean`: `command.py` declares its flags, and `execution.py` runs it."""
