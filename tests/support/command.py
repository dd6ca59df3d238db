"""Running the `orhorls` command: in this process, which is quick, or as a process of its own."""

import contextlib
import io
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from support.manual import DOCUMENTED_CODES

from orhorls_cli.commands.app import invoke

ROOT = Path(__file__).resolve().parents[2]
SAMPLE = ROOT / "sample_data" / "dense-20db.h5"
SENSOR_LOG = ROOT / "sample_data" / "sensor_log.csv"


class Result(NamedTuple):
    code: int
    out: str
    err: str


def orhorls(*arguments):
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True) for _ in range(2))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = invoke([str(argument) for argument in arguments])
    return Result(code, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())


def report(*arguments):
    """The JSON of a command that must succeed."""
    result = orhorls(*arguments, "--json")
    assert result.code == 0, result.err
    document = json.loads(result.out)
    assert set(codes(document)) <= DOCUMENTED_CODES, document["findings"]
    assert document["warnings"] == [finding["message"] for finding in document["findings"]]
    return document


def codes(found):
    """Of the findings of a command's JSON, of a Python result, or of a list of them."""
    if isinstance(found, dict):
        return [finding["code"] for finding in found["findings"]]
    return [finding.code for finding in getattr(found, "findings", found)]


def places(summary):
    """The code, column and row of each finding."""
    return [(each["code"], each.get("column"), each.get("row")) for each in summary["findings"]]


def refusal(*arguments):
    """The message of a command that must be refused as bad input, in one or two lines."""
    result = orhorls(*arguments, "--quiet")
    assert (result.code, result.out) == (2, ""), result
    assert result.err.startswith("error: ") and result.err.count("\n") <= 2, result.err
    return result.err


def command_line(*arguments):
    return [sys.executable, "-m", "orhorls_cli", *map(str, arguments)]


def spawned(*arguments, **options):
    return subprocess.run(command_line(*arguments), capture_output=True, text=True, timeout=300, **options)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def read_hdf5(path, *names):
    with h5py.File(path) as file:
        return [file[name][()] for name in names]


def csv_text(x, y, header=True):
    names = [f"x{i + 1}" for i in range(x.shape[1])] + [f"y{i + 1}" for i in range(y.shape[1])]
    return "".join(",".join(map(str, row)) + "\n" for row in [names] * header + np.hstack([x, y]).tolist())
