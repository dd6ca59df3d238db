"""A small table, and ways to save it and read it back."""

import h5py
import numpy as np
from support.spikes import read_all

from orhorls_cli.files.source import Selection

X, Y = np.hsplit(np.random.default_rng(0).integers(0, 200, (60, 5)).astype(float), [3])


def assert_reads(path, x=None, y=None, expected=(X, Y), **options):
    source, *found = read_all(path, Selection(x, y, **options))
    for part, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(part, wanted)
    return source


def save_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = values.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
