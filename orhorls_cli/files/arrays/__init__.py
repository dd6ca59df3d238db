"""This package reads files of named arrays: HDF5, netCDF, MATLAB, NumPy and pandas' HDF5.

`hdf5.py` and `loaded.py` open a file as a `Container` of `StoredArray` entries. `parts.py` finds the arrays and
columns that a flag names, and reads their rows. `log.py` joins those columns into a `Log`, and `selection.py` makes a
`Source` of that log.
"""
