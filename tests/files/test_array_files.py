"""HDF5, MATLAB and NumPy files."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from support.array_files import X, Y, assert_reads, save_matlab_73
from support.command import orhorls, refusal, report, write_hdf5


def save_npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


SAVERS = {
    "HDF5": write_hdf5,
    "MATLAB v5": lambda path, **arrays: savemat(path, arrays, appendmat=False),
    "MATLAB v7.3": save_matlab_73,
    "npz": save_npz,
}


@pytest.fixture(params=SAVERS)
def save(request):
    return SAVERS[request.param]


def test_the_format_is_told_by_content(save):
    save("data.csv", x=X, y=Y)
    assert_reads("data.csv")


@pytest.mark.parametrize("turned", ["x", "y", "xy"])
def test_the_time_axis_is_worked_out(save, turned):
    save("data", x=X.T if "x" in turned else X, y=Y.T if "y" in turned else Y)
    assert_reads("data")


def test_an_ambiguous_time_axis_names_the_flag(save):
    save("data", x=X[:3], y=Y[:3])
    assert "--time-axis" in refusal("run", "data")
    assert_reads("data", expected=(X[:3], Y[:3]), time_axis="rows")


def test_vectors_and_columns_of_a_table(save):
    save("data", a=X[:, 0], rest=X[:, 1:], table=np.hstack([X, Y]))
    assert assert_reads("data", "a,rest", "table:4-5").inputs == ["a", "rest1", "rest2"]


def test_identify_refuses_complex_data(save):
    save("data", x=X, y=Y + 1j)
    assert "real and imaginary parts" in refusal("identify", "data")


def test_what_is_absent_or_unequal_is_named(save):
    save("data", inputs=X, y=Y[:50])
    assert "inputs (60, 3)" in refusal("run", "data")
    assert "unequal lengths" in refusal("run", "data", "--x", "inputs")


def test_a_file_cut_short_is_refused(save):
    save("data", x=X, y=Y)
    Path("data").write_bytes(Path("data").read_bytes()[:-300])
    assert "data" in refusal("run", "data")


@pytest.mark.parametrize("kind", ["u1", ">i2", "<i8", "f2", ">f4", ">f8"])
@pytest.mark.parametrize("compression", [None, "gzip", "lzf"])
def test_any_hdf5_type_path_and_compression(kind, compression):
    with h5py.File("data", "w") as file:
        for name, values in (("run 1/in", X), ("run 1/out", Y)):
            file.create_dataset(name, data=values.astype(kind), compression=compression)
    assert_reads("data", "/run 1/in", "run 1/OUT")


def test_hdf5_tables_matlab_structs_and_npy():
    write_hdf5("table", log=np.rec.fromarrays(np.hstack([X, Y]).T, names="a,b,c,d,e"))
    assert assert_reads("table", "a,b,log:c", "d,e").outputs == ["d", "e"]
    savemat("struct.mat", {"rig": {"u": X, "v": Y}})
    assert_reads("struct.mat", "rig.u", "rig.v")
    np.save("one.npy", np.hstack([X, Y]))
    assert_reads("one.npy", "1-3", "4,5")


def test_a_missing_marker_is_compared_in_the_stored_type():
    write_hdf5("data", x=X, y=np.where(Y > 150, -999.9, Y).astype("f4"))
    assert_reads("data", expected=(X, np.where(Y > 150, np.nan, Y)), missing=("-999.9",))


class _Trap:
    def __reduce__(self):
        return (open, ("sprung", "w"))


def test_pickles_are_never_loaded():
    save_npz("data.npz", x=np.array([_Trap()] * 60), y=Y)
    Path("data.pkl").write_bytes(pickle.dumps(_Trap()))
    assert "pickle" in refusal("run", "data.npz") and "pickle" in refusal("run", "data.pkl")
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("head", "cause"),
    [(b"CDF\x05", "nccopy"), (b"\x0e\x03\x13\x01", "HDF4"), (b"SQLite format 3\0", "SQLite"), (b"\x7fELF", "not text")],
)
def test_what_cannot_be_read_is_named(head, cause):
    Path("data").write_bytes(head + bytes(600))
    message = refusal("run", "data")
    assert cause in message
    assert "damaged" not in message


@pytest.mark.parametrize("shape", [(10**12, 3), (10**9, 3), (10**6, 10**6 + 1)])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_tiny_file_that_declares_a_huge_shape_is_refused(shape, chunked):
    with h5py.File("data", "w") as file:
        file.create_dataset("x", shape, "f8", chunks=(100, 3) if chunked else None)
        file.create_dataset("y", shape[:1], "f8", chunks=(100,) if chunked else None)
    assert "limit" in refusal("run", "data")


def test_the_noise_covariance_comes_from_any_format(save, small):
    write_hdf5("with", x=small.x, y=small.y, noise_cov=small.noise_cov)
    write_hdf5("without", x=small.x, y=small.y)
    save("cov", r=small.noise_cov)
    np.savetxt("cov.txt", small.noise_cov)

    def system(*arguments):
        return report("run", *arguments, "--method", "or-rls-admm")["system"]

    assert system("with") == system("without", "--noise-cov", "cov") == system("without", "--noise-cov", "cov.txt")
    assert system("with") != system("without")


def test_a_whole_table_beside_one_of_its_columns_is_not_called_damaged():
    write_hdf5("log.h5", t=Y, u=X)
    result = orhorls("run", "log.h5", "--y", "t:1,t", "--auto")
    assert "damaged" not in result.err and "unexpected" not in result.err


def test_a_long_name_in_another_script_can_be_written():
    write_hdf5("log.h5", x=X, y=Y)
    name = "結" * 80 + ".csv"
    report("run", "log.h5", "--out", name)
    assert Path(name).read_text().count("\n") == len(X) + 1
