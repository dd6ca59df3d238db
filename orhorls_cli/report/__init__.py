"""This package presents the commands' results: as tables, JSON, progress bars and figures."""
