"""This package does the job of `clean`: it surveys a log, repairs it and writes it again. Start at `cleaning.py`."""
