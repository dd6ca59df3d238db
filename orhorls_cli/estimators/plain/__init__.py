"""Methods that are plain Python classes: a user's own, and the baselines."""
