"""This package is the engine of `cancel`, which runs a robust RLS filter in each frequency band."""
