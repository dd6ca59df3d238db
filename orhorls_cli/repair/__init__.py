"""Repairing a table in which any column may glitch: `orhorls clean`."""
