"""This package reads data files of every format, and writes results, cleaned logs and saved estimators."""
