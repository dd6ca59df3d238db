"""Array files as loggers, MATLAB, xarray and pandas really write them."""

import struct
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.io import savemat
from support.array_files import X, Y, assert_reads, save_matlab_73
from support.command import codes, refusal, report, write_hdf5
from support.spikes import read_all

from orhorls_cli.files.opening import open_source
from orhorls_cli.files.source import Selection

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
DATES = pd.date_range("2024-03-01", periods=60, freq="30min")


def times(path, x, y, time):
    with open_source(Path(path), Selection(x, y, time=time)) as source:
        return [time for block in source.read() for time in block.times]


@pytest.mark.parametrize(
    ("form", "engine"), [("NETCDF4", "netcdf4"), ("NETCDF3_CLASSIC", "scipy"), ("NETCDF3_64BIT", "netcdf4")]
)
def test_netcdf_reads_as_xarray_reads_it(form, engine):
    holed = np.where(Y > 170, np.nan, Y / 7)
    variables = {
        "u": (("time", "k"), X / 3),
        "v": ("time", holed[:, 0]),
        "w": (("time", "lat", "lon"), holed[:, 1:, None]),
    }
    encoding = {
        "u": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 30.0, "_FillValue": -1000},
        "v": {"dtype": "f4", "_FillValue": -999.9},
        "w": {"missing_value": -5.0, "_FillValue": None},
    }
    xarray.Dataset(variables, {"time": DATES}).to_netcdf("a.nc", format=form, engine=engine, encoding=encoding)
    with xarray.open_dataset("a.nc") as theirs:
        assert_reads("a.nc", "u", "v,w", (theirs.u.values, np.column_stack([theirs.v, theirs.w[:, 0]])))
    assert times("a.nc", "u", "v", "time") == list(map(str, DATES))


@pytest.mark.parametrize(
    ("kind", "attributes", "expected"),
    [
        ("i2", {"valid_range": np.int16([2, 100])}, [np.nan, 2, 100, np.nan]),
        ("i2", {"valid_max": np.int16(2), "scale_factor": 10.0}, [10, 20, np.nan, -20]),
        ("i2", {"valid_min": 15.0, "scale_factor": 10.0}, [np.nan, 20, 1000, np.nan]),
        ("i1", {"_Unsigned": "true"}, [1, 2, 100, 254]),
        ("f4", {"missing_value": [1, 100]}, [np.nan, 2, np.nan, -2]),
    ],
)
def test_valid_ranges_and_markers(kind, attributes, expected):
    with h5py.File("a.h5", "w") as file:
        file["x"] = np.arange(4.0)
        file["y"] = np.array([1, 2, 100, -2], kind)
        file["y"].attrs.update(attributes)
    np.testing.assert_array_equal(read_all("a.h5")[2][:, 0], expected)


def test_netcdf_s_default_fill_is_a_gap():
    import netCDF4

    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", 60)
        for name, kind in (("x", "i2"), ("y", "f4")):
            file.createVariable(name, kind, ("time",))[:40] = X[:40, 0]
    partly_written = np.where(np.arange(60) < 40, X[:, 0], np.nan)[:, None]
    assert_reads("a.nc", expected=(partly_written, partly_written))


@pytest.mark.parametrize("form", ["fixed", "table"])
def test_pandas_hdf5(form):
    frame = pd.DataFrame(np.hstack([X, Y]), DATES, list("abcde")).astype({"b": int, "e": "f4"})
    frame.to_hdf("a.h5", key="log", format=form)
    assert assert_reads("a.h5", "a,log/b,C", "d,e").outputs == ["d", "e"]
    assert times("a.h5", "a", "d", "index") == list(map(str, DATES))


@pytest.mark.parametrize(("room", "rows"), [(100, 100), (10**8, 60)])
def test_what_was_never_written_is_a_gap(room, rows):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", (room, 3), "f8", chunks=(16, 2))[:60] = X
        file.create_dataset("y", (room, 2), "i4", chunks=(10, 2))[20:60] = Y[20:]
    expected = [np.pad(part, ((0, rows - 60), (0, 0)), constant_values=np.nan) for part in (X, Y)]
    expected[1][:20] = np.nan
    assert_reads("a.h5", expected=expected)


def test_a_virtual_dataset_has_gaps_where_nothing_is_mapped_and_names_an_absent_source():
    Path("in").mkdir()
    write_hdf5("in/part.h5", y=Y[:40])
    layout = h5py.VirtualLayout(Y.shape, "f8")
    layout[:40] = h5py.VirtualSource("part.h5", "y", (40, 2))
    with h5py.File("in/a.h5", "w") as file:
        file["x"] = X
        file.create_virtual_dataset("y", layout)
    assert_reads("in/a.h5", expected=(X, np.where(np.arange(60)[:, None] < 40, Y, np.nan)))
    assert "links to" in refusal("run", "in/a.h5", "--out", "in/part.h5")
    Path("in/part.h5").unlink()
    assert "part.h5 is absent" in refusal("run", "in/a.h5")


def test_links_are_followed_and_their_targets_never_replaced():
    write_hdf5("far.h5", **{"run/x": X, "run/y": Y})
    write_hdf5("near.h5", run=h5py.ExternalLink("far.h5", "run"))
    links = {"old": h5py.ExternalLink("near.h5", "run"), "gone": h5py.ExternalLink("none.h5", "run")}
    write_hdf5("a.h5", **links, latest=h5py.SoftLink("/old"), loop=h5py.SoftLink("/"))
    assert_reads("a.h5", "latest/x", "LATEST/y")
    assert "none.h5" in refusal("run", "a.h5", "--x", "gone/x", "--y", "old/y")
    for target in ("near.h5", "far.h5"):
        assert "links to" in refusal("run", "a.h5", "--x", "old/x", "--y", "old/y", "--save-state", target)


def test_odd_neighbours_do_no_harm_and_are_named_when_chosen():
    narrow = h5py.h5t.STD_I32LE.copy()
    narrow.set_precision(24)
    narrow.set_size(3)
    with h5py.File("a.h5", "w", userblock_size=1 << 17) as file:
        file["In"] = X
        file["y"] = Y
        file["T \xb0C".encode("latin-1")] = X[:, 0]
        file["none"] = h5py.Empty("f8")
        h5py.h5d.create(file.id, b"adc", narrow, h5py.h5s.create_simple((60,)))
    assert_reads("a.h5", "in")
    assert_reads("a.h5", "T °C", expected=(X[:, :1], Y))
    assert "adc is of a type" in refusal("run", "a.h5", "--x", "adc")


def test_compound_fields_with_arrays_are_read_once_a_chunk(monkeypatch):
    table = np.zeros(60, [("u", "f4", (3,)), ("a", "f8"), ("b", "i4"), ("note", "S4")])
    table["u"] = X
    table["a"] = Y[:, 0]
    table["b"] = Y[:, 1]
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("log", data=table, chunks=(25,), compression="gzip")
    reads = []
    read = h5py.Dataset.__getitem__

    def counted(dataset, index, new_dtype=None):
        reads.append(index)
        return read(dataset, index, new_dtype)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    monkeypatch.setattr("orhorls_cli.files.arrays.log.BLOCK_NUMBERS", 50)
    assert assert_reads("a.h5", "log:u", "a,b").inputs == ["u1", "u2", "u3"]
    assert reads == [(slice(0, 25),), (slice(25, 50),), (slice(50, 60),)]


def test_plug_in_compression_and_a_file_that_is_being_written():
    writer = """
import sys, h5py, hdf5plugin, numpy as np
file = h5py.File("a.h5", "w", libver="latest")
for name, rows in (("x", 3000), ("y", 2900)):
    file.create_dataset(name, data=np.arange(rows) % 7.0, maxshape=(None,), **hdf5plugin.Zstd())
file.swmr_mode = True
file.flush()
print(flush=True)
sys.stdin.read()
"""
    with subprocess.Popen([sys.executable, "-c", writer], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        summary = report("run", "a.h5", "--method", "rls")
    assert summary["samples"] == 2900 and summary["system"] == [[pytest.approx(1)]]
    assert codes(summary) == ["growing_file"]


def test_matlab_4_struct_arrays_and_cells():
    savemat("old.mat", {"x": X, "y": Y}, format="4")
    assert_reads("old.mat")
    signals = np.array([[(X, "in"), (Y.T[:, None], "out")]], [("values", object), ("label", object)])
    cells = np.empty(2, object)
    cells[:] = X, "note"
    savemat("a.mat", {"scope": {"signals": signals}, "c": cells})
    assert_reads("a.mat", "scope.signals(1).values", "scope.signals(2).values")
    assert_reads("a.mat", "c{1}", "scope/signals(2)/values")
    assert "MATLAB char" in refusal("run", "a.mat", "--x", "c{2}")


def test_matlab_73_struct_arrays():
    save_matlab_73("a.mat", **{"#refs#/a": X, "#refs#/b": Y, "when": np.ones((1, 6))})
    with h5py.File("a.mat", "r+") as file:
        file["scope/signals/values"] = np.array([[file["#refs#/a"].ref], [file["#refs#/b"].ref]], h5py.ref_dtype)
        file["when"].attrs["MATLAB_class"] = np.bytes_("datetime")
    assert_reads("a.mat", "scope.signals(1).values", "scope.signals(2).values")
    assert "scope/signals(2)/values (60, 2)" in refusal("run", "a.mat")
    assert "posixtime" in refusal("run", "a.mat", "--x", "when")


def test_a_matlab_object_beside_the_data():
    def tagged(code, *parts):
        content = b"".join(parts)
        return struct.pack("<2I", code, len(content)) + content.ljust(-(-len(content) // 8) * 8, b"\0")

    def flags(kind):
        return tagged(6, struct.pack("<2I", kind, 0))

    handle = tagged(14, flags(13), tagged(5, struct.pack("<2i", 1, 1)), tagged(1), tagged(6, bytes(4)))
    savemat("a.mat", {"x": X, "y": Y})
    with open("a.mat", "ab") as file:
        file.write(tagged(14, flags(17), *(tagged(1, word) for word in (b"log", b"MCOS", b"table")), handle))
    assert_reads("a.mat")
    assert "table2array" in refusal("run", "a.mat", "--x", "log")
