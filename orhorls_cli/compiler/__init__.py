"""How anything is compiled. No other folder touches Numba's private parts. Importing a module here loads Numba."""
