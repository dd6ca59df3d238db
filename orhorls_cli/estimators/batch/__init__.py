"""Fits of a window of rows: arrays in, a result out, no state."""
