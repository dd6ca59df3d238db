"""This package reads data files of every format, and writes results, repaired logs and the state file."""
