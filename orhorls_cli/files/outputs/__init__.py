"""This package writes the output files. Each is written under a temporary name, and renamed when it is complete."""
