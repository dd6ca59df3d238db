"""Readers of HDF5, MATLAB and NumPy arrays."""
