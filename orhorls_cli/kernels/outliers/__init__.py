"""Screeners, which decide what of a residual to believe."""
