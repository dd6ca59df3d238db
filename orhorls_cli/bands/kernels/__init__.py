"""The compiled arithmetic of `cancel`."""
