"""The job of `clean`: a log is surveyed, repaired and written again."""
