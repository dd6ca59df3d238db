"""This package is the command line, with a file or a folder for each subcommand.

A subcommand parses its flags, calls the layers below, and prints the results. Its docstring is its help text.
"""
