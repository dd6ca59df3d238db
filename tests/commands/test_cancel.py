"""`orhorls cancel`: its files and its refusals."""

import os
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support.command import codes, orhorls, read_hdf5, refusal, report
from support.echoes import simulated

from orhorls_cli import cancel

RATE = 8000
FILES = ("heard.wav", "--reference", "played.wav")


@pytest.fixture
def sounds():
    """The recording and the reference, as their files hold them."""
    mixture = simulated(1, seconds=3)
    soundfile.write("heard.wav", mixture.heard, RATE, "PCM_24")
    soundfile.write("played.wav", mixture.played[:-100], RATE, "PCM_16")
    return soundfile.read("heard.wav")[0], soundfile.read("played.wav")[0]


@pytest.mark.parametrize("name", ["left.wav", "left.flac"])
def test_the_command_writes_what_python_returns(sounds, name):
    summary = report("cancel", *FILES, "--out", name, "--plot", "left.png")
    expected = cancel(*sounds, RATE)
    written = soundfile.info(name)
    assert (written.samplerate, written.subtype, written.frames) == (RATE, "PCM_24", 3 * RATE)
    np.testing.assert_allclose(soundfile.read(name)[0], expected.values, atol=2**-23)
    assert (summary["samples"], summary["rate"], summary["delay"]) == (3 * RATE, RATE, expected.delay)
    assert summary["reduction_db"] == expected.reduction_db.tolist() and summary["findings"] == []
    assert Path("left.png").stat().st_size > 10_000


def test_arrays_and_two_channels_of_one_file_give_the_same(sounds):
    heard = sounds[0][:-100]
    played = sounds[1]
    expected = cancel(heard, played, RATE).values
    np.save("heard.npy", heard)
    np.save("played.npy", played)
    soundfile.write("both.wav", np.c_[played, heard], RATE, "DOUBLE")

    report("cancel", "heard.npy", "--reference", "played.npy", "--rate", RATE, "--out", "left.h5")
    assert np.array_equal(read_hdf5("left.h5", "residual")[0][:, 0], expected)
    printed = orhorls("cancel", "both.wav", "--y", 2, "--reference", "both.wav", "--x", 1, "--out", "-").out
    assert np.array_equal(np.loadtxt(printed.splitlines()[1:], delimiter=",")[:, 1], expected)
    assert codes(report("cancel", "heard.npy", "--reference", "played.npy")) == ["rate_assumed"]


def test_complex_arrays_are_written_as_complex(sounds):
    heard, played = (each[:8000] + 1j * each[8000:16000] for each in sounds)
    np.savez("radio.npz", x=played, y=heard)
    summary = report("cancel", "radio.npz", "--reference", "radio.npz", "--rate", RATE, "--out", "left.h5")
    assert np.array_equal(read_hdf5("left.h5", "residual")[0][:, 0], cancel(heard, played, RATE).values)
    assert len(summary["reduction_db"]) == 1


def test_what_cannot_work_is_refused_and_nothing_is_written(sounds):
    soundfile.write("fast.wav", sounds[1], 2 * RATE)
    soundfile.write("empty.wav", [], RATE)
    soundfile.write("gap.wav", np.r_[sounds[1], np.nan], RATE, "FLOAT")
    for cause, reference, *flags in (
        ("rates differ", "fast.wav"),
        ("empty.wav", "empty.wav"),
        ("not finite", "gap.wav"),
        ("twice", "-"),
        ("limit", "played.wav", "--tail", 3),
        ("--delay", "played.wav", "--delay", "nan"),
        ("--rate", "played.wav", "--rate", 100),
    ):
        assert cause in refusal("cancel", "heard.wav", "--reference", reference, "--out", "left.wav", *flags)
        assert not list(Path().glob("*left*"))
    assert "also an input" in refusal("cancel", *FILES, "--out", "played.wav")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_refused_without_waiting_for_it(sounds):
    os.mkfifo("pipe.wav")
    assert "twice" in refusal("cancel", "pipe.wav", "--reference", "played.wav")


def test_run_points_to_cancel_for_a_long_path(sounds):
    flags = ("run", "heard.wav", "--x-file", "played.wav", "--method", "rls", "--x-lags")
    assert "long_path" in codes(report(*flags, 200))
    assert "long_path" not in codes(report(*flags, 20))
