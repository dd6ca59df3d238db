"""Readers of tables with named or numbered columns."""
