"""The state file: HDF5 that holds a JSON tree, its arrays and a checksum. Nothing in it is pickled."""

import hashlib
import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ... import limits
from ...errors import InputError
from ..outputs.hdf5 import check_version, hdf5_output


def _checksum(text: str, numbers: Any) -> str:
    digest = hashlib.sha256(text.encode())
    digest.update(numbers.astype("<f8").tobytes())
    return digest.hexdigest()


def write_state(path: Path, tree: dict[str, Any]) -> None:
    """`/tree` is the JSON. In it an array is {"at", "shape", "type"}, pointing into `/numbers`."""
    parts, size = [np.zeros(0)], 0

    def refer(array: Any) -> dict[str, Any]:
        nonlocal size
        parts.append(array.ravel())
        size += array.size
        return {"at": size - array.size, "shape": array.shape, "type": array.dtype.name}

    text = json.dumps(tree, default=refer)
    numbers = np.concatenate(parts)
    with hdf5_output(path, "state") as output:
        output.file["tree"], output.file["numbers"] = np.bytes_(text), numbers
        output.file.attrs.update(method=tree["method"], samples=tree["samples"], sha256=_checksum(text, numbers))


def read_state(path: Path) -> tuple[int, dict[str, Any]]:
    """The format version, and the tree as that version laid it out."""
    if not path.is_file():
        raise InputError(f"{path}: no such state file.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("kind")) != "state":
                raise InputError(f"{path} is not a state file. Give one that --save-state wrote.")
            check_version(file, path, "state")
            limits.require(f"{path}: numbers in the state", file["numbers"].size, 4 * limits.CELLS)
            text, numbers = file["tree"][()].decode(), file["numbers"][()]
            version = int(file.attrs["format_version"])
            whole = file.attrs["sha256"] == _checksum(text, numbers)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} is not a state file, or is damaged: {error}") from error
    if not whole:
        raise InputError(f"{path} is damaged: its contents do not match its checksum.")

    def resolve(entry: dict[str, Any]) -> Any:
        if entry.keys() != {"at", "shape", "type"}:
            return entry
        flat = numbers[entry["at"] : entry["at"] + int(np.prod(entry["shape"]))]
        return flat.reshape(entry["shape"]).astype(entry["type"])

    return version, json.loads(text, object_hook=resolve)
