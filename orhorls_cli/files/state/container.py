"""This module stores the entries of a state in an HDF5 file, with a checksum. Nothing in the file is pickled.

    /tree        One JSON object with every entry. An array appears as {"at", "shape", "type"}.
    /numbers     The numbers of all arrays, as float64 in row order. Each array begins at the index "at".
    attributes   kind ("state"), format_version, program_version, method, samples, and sha256.

The checksum is that of the JSON text followed by the numbers.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ... import limits
from ...errors import InputError
from ..outputs.hdf5 import check_version, hdf5_output

_MAX_NUMBERS = 4 * limits.CELLS
"""A saved estimator's file is refused unread if its arrays hold more numbers than this in all.

A real one holds at most a few arrays of `limits.CELLS` numbers.
"""
_ARRAY_KEYS = {"at", "shape", "type"}
"""A JSON object with exactly these keys refers to an array in the file's `/numbers`."""


def _checksum(text: str, numbers: Any) -> str:
    """Return the SHA-256 digest, in hexadecimal, of `text` followed by `numbers` as little-endian float64."""
    digest = hashlib.sha256(text.encode())
    digest.update(numbers.astype("<f8").tobytes())
    return digest.hexdigest()


def write_state(path: Path, tree: dict[str, Any]) -> None:
    """Write a saved estimator's state to the HDF5 file `path`.

    `tree` maps names to JSON values and NumPy arrays. It must have the keys "method" and "samples".
    """
    flat_arrays = [np.zeros(0)]  # This makes the joined numbers float64, even if there is no array.
    n_numbers = 0

    def store_array(array: Any) -> dict[str, Any]:
        """Append `array` to the file's numbers, and return the JSON object that refers to it there."""
        nonlocal n_numbers
        flat_arrays.append(array.ravel())
        reference = {"at": n_numbers, "shape": array.shape, "type": array.dtype.name}
        n_numbers += array.size
        return reference

    text = json.dumps(tree, default=store_array)
    numbers = np.concatenate(flat_arrays)
    with hdf5_output(path, "state") as output:
        output.file["tree"] = np.bytes_(text)
        output.file["numbers"] = numbers
        output.file.attrs.update(method=tree["method"], samples=tree["samples"], sha256=_checksum(text, numbers))


def read_state(path: Path) -> tuple[int, dict[str, Any]]:
    """Return a state file's format version, and its dictionary of JSON values and arrays, as that version had it.

    Raises InputError if the file is absent, is no state file, has a later format, or fails its checksum.
    """
    version, text, numbers = _read_verified(path)

    def load_array(json_object: dict[str, Any]) -> Any:
        """Return the array that `json_object` refers to, or the object itself if it is no such reference."""
        if json_object.keys() != _ARRAY_KEYS:
            return json_object
        start = json_object["at"]
        size = int(np.prod(json_object["shape"]))
        return numbers[start : start + size].reshape(json_object["shape"]).astype(json_object["type"])

    return version, json.loads(text, object_hook=load_array)


def _read_verified(path: Path) -> tuple[int, str, Any]:
    """Return a state file's format version, JSON text and flat array of numbers. Raise InputError if it is unsound."""
    if not path.is_file():
        raise InputError(f"{path}: no such state file.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("kind")) != "state":
                raise InputError(f"{path} is not a state file. Give one that --save-state wrote.")
            check_version(file, path, "state")
            limits.require(f"{path}: numbers in the state", file["numbers"].size, _MAX_NUMBERS)
            text = file["tree"][()].decode()
            numbers = file["numbers"][()]
            version = int(file.attrs["format_version"])
            is_intact = file.attrs["sha256"] == _checksum(text, numbers)
    except InputError:  # This is a ValueError too, but it already has its message.
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} is not a state file, or is damaged: {error}") from error
    if not is_intact:
        raise InputError(f"{path} is damaged: its contents do not match its checksum.")
    return version, text, numbers
