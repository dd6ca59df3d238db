"""Tables, JSON, progress and plots."""
