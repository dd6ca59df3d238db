"""This package has a folder for each job. The command and the Python function of a job run the same code."""
