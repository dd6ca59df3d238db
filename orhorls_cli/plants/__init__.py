"""`identify`: the model families, their fits, and the choice among them. Time is the last axis of every array."""
