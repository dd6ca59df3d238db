"""WAV and FLAC: read whole or refused, and written as they came."""

import gzip
import resource
import signal
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support.command import SAMPLE, codes, orhorls, read_hdf5, refusal, report, spawned, write_hdf5
from support.signals import PATH, RATE, echo, write_sound

from orhorls_cli.files.opening import open_source
from orhorls_cli.files.source import Selection

PAIR = ("run", "mic.wav", "--x-file", "far.wav", "--x-lags", 2)
TYPES = [("wav", kind) for kind in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")]
TYPES += [("flac", kind) for kind in ("PCM_S8", "PCM_16", "PCM_24")]


def read(path, **selection):
    """Return the first two channels of the sound file at `path`, of shape (samples, 2)."""
    with open_source(Path(path), Selection(x="1", y="2", **selection)) as source:
        return np.vstack([np.hstack([block.x, block.y]) for block in source.read()])


def stereo(path, sample_type="PCM_16", rows=3000, **options):
    """Write a sound file of a signal and its echo, and return its samples, of shape (rows, 2)."""
    return write_sound(path, np.column_stack(echo(rows)), sample_type, **options)


def with_sizes(content, riff_size, data_size):
    """Return the bytes `content` of a WAV file with other sizes, in bytes, for the file and for its samples."""
    at = content.index(b"data") + 4
    return content[:4] + struct.pack("<I", riff_size) + content[8:at] + struct.pack("<I", data_size) + content[at + 4 :]


@pytest.fixture
def pair():
    x, y = echo()
    return write_sound("far.wav", x), write_sound("mic.wav", y)


@pytest.mark.parametrize(("suffix", "sample_type"), TYPES)
def test_every_sample_type_is_read_and_kept_in_the_residual(suffix, sample_type):
    values = stereo(f"both.{suffix}", sample_type)
    np.testing.assert_array_equal(read(f"both.{suffix}"), values)
    for name in (f"left.{suffix}", "left.h5"):
        summary = report("run", f"both.{suffix}", "--y", 2, "--x-lags", 2, "--residual", name)
    np.testing.assert_allclose(summary["system"][0], PATH, atol=0.01)
    assert summary["sample_time"] == 1 / RATE
    written = soundfile.info(f"left.{suffix}")
    assert (written.samplerate, written.subtype, written.frames) == (RATE, sample_type, len(values))
    left = soundfile.read(f"left.{suffix}")[0]
    step = {"PCM_U8": 2**-7, "PCM_S8": 2**-7, "ULAW": 2**-9, "ALAW": 2**-9}.get(sample_type, 2**-15)
    np.testing.assert_allclose(left[2:], read_hdf5("left.h5", "residual")[0][2:, 0], atol=step / 2)
    np.testing.assert_array_equal(left[:2], values[:2, 1])


@pytest.mark.parametrize("options", [{"format": "RF64"}, {"format": "WAVEX"}, {"endian": "BIG"}, {"format": "FLAC"}])
@pytest.mark.parametrize("kept", [10, 30, 0.5, -1])
def test_a_file_cut_short_is_refused(options, kept):
    values = stereo("whole.wav", **options)
    np.testing.assert_array_equal(read("whole.wav"), values)
    content = Path("whole.wav").read_bytes()
    Path("cut").write_bytes(content[: int(kept * len(content)) if kept == 0.5 else kept])
    assert "cut" in refusal("run", "cut", "--x", 1, "--residual", "left.h5")
    assert not Path("left.h5").exists()


def test_a_flac_file_cut_between_its_frames_is_refused():
    stereo("whole.flac", rows=10_000)
    content = Path("whole.flac").read_bytes()
    Path("cut.flac").write_bytes(content[: content.rindex(content[content.index(b"\xff\xf8") :][:3])])
    assert "cut short" in refusal("run", "cut.flac", "--x", 1)


@pytest.mark.parametrize(
    "sizes", [(0, 0), (36, 0), (0xFFFFFFFF, 0xFFFFFFFF), (0x7FFFF024, 0x7FFFF000), (0x80000024, 0x80000000)]
)
def test_a_streaming_recorder_s_header_is_no_truncation(sizes):
    values = stereo("whole.wav")
    Path("streamed.wav").write_bytes(with_sizes(Path("whole.wav").read_bytes(), *sizes))
    np.testing.assert_array_equal(read("streamed.wav"), values)


def test_a_flac_file_of_unknown_length_is_read_to_its_end():
    values = stereo("whole.flac")
    content = bytearray(Path("whole.flac").read_bytes())
    content[22:26] = bytes(4)
    Path("streamed.flac").write_bytes(content)
    np.testing.assert_array_equal(read("streamed.flac"), values)
    assert report("run", "streamed.flac", "--x", 1, "--x-lags", 2, "--validate", 0.2)["validation"]["rows"] == 600


def test_sound_past_the_header_s_end_is_warned_of_and_a_tag_is_not():
    stereo("whole.wav")
    content = Path("whole.wav").read_bytes()
    Path("stale.wav").write_bytes(with_sizes(content, 4036, 4000))
    Path("tagged.wav").write_bytes(content + b"ID3" + bytes(2000))
    stale = report("run", "stale.wav", "--x", 1, "--x-lags", 2)
    assert stale["samples"] == 1000 and len(stale["warnings"]) == 1
    assert report("run", "tagged.wav", "--x", 1, "--x-lags", 2)["warnings"] == []


def test_the_name_does_not_matter_nor_does_compression():
    values = stereo("both.wav")
    Path("both.raw").write_bytes(Path("both.wav").read_bytes())
    Path("packed").write_bytes(gzip.compress(Path("both.wav").read_bytes()))
    np.testing.assert_array_equal(read("both.raw"), values)
    np.testing.assert_array_equal(read("packed", skip_rows=7), values[7:])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "mic.wav"], "--x-file"),
        (["run", "both.wav"], "--x 1 --y 2"),
        (["run", "both.wav", "--x", "left"], "left"),
        (["run", "both.wav", "--x", 3], "3"),
        (["run", "both.wav", "--x", 1, "--y", 1], "channel 1"),
        (["run", "both.wav", "--x", "1-2"], "outputs"),
        (["run", "both.wav", "--x", 1, "--time", 2], "--time"),
        (["run", "both.wav", "--x", 1, "--delimiter", ";"], "--delimiter"),
        (["run", "both.wav", "--x", 1, "--residual", "left.mp3"], ".flac"),
        (["run", "both.wav", "--x", 1, "--residual", "left.wav.gz"], ".wav.gz"),
        (["run", "float.wav", "--x", 1, "--residual", "left.flac"], "FLOAT"),
        (["run", "empty.wav", "--x", 1], "no data rows"),
        (["run", "both.aiff", "--x", 1], "WAV"),
        (["run", SAMPLE, "--residual", "left.wav"], "sample rate"),
        (["clean", "both.wav"], "sound"),
    ],
)
def test_what_cannot_be_done_is_named(pair, arguments, cause):
    stereo("both.wav")
    stereo("both.aiff")
    stereo("float.wav", "FLOAT")
    write_sound("empty.wav", np.zeros((0, 2)))
    assert cause in refusal(*arguments)
    assert not list(Path().glob("*left*"))


def test_clipping_is_warned_of_and_does_not_wrap_around():
    x, y = echo()
    x[2000] = -0.9
    y[2000] = 0.9
    write_sound("far.wav", x)
    write_sound("mic.wav", y)
    summary = report(*PAIR, "--residual", "left.wav")
    assert codes(summary).count("residual_clipped") == 1
    assert soundfile.read("left.wav", dtype="int16")[0][2000] == 32767


def test_outputs_that_were_no_sound_become_floats_at_the_inputs_rate(pair):
    y = 1000 * pair[1]
    y[1000] = np.nan
    write_hdf5("mic.h5", y=y)
    assert report("run", "mic.h5", "--x-file", "far.wav", "--x-lags", 2, "--residual", "left.wav")["warnings"] == []
    left, rate = soundfile.read("left.wav")
    assert (rate, soundfile.info("left.wav").subtype, left[1000]) == (RATE, "FLOAT", 0.0)
    assert 1.8 < left[2:].std() < 2.2


@pytest.mark.parametrize("name", ["left.wav", "left.flac"])
@pytest.mark.parametrize("lacking", [1, 1500])
def test_a_full_disk_leaves_the_old_residual(pair, name, lacking):
    assert orhorls(*PAIR, "--residual", name).code == 0
    old = Path(name).read_bytes()

    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(old) - lacking,) * 2)

    done = spawned(*PAIR, "--residual", name, preexec_fn=limit_files)
    assert done.returncode == 1 and f"cannot write {name}" in done.stderr
    assert Path(name).read_bytes() == old and not list(Path().glob(".*.part"))


def test_memory_does_not_grow_with_the_length():
    peaks = []
    for rows in (1000, 200_000, 800_000):
        stereo("both.wav", rows=rows)
        tracemalloc.start()
        report("run", "both.wav", "--x", 1, "--x-lags", 2, "--method", "rls", "--residual", "left.flac")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_other_formats_do_not_load_the_library():
    run = f"invoke(['run', {str(SAMPLE)!r}, '--method', 'rls'])"
    code = f"import sys; from orhorls_cli.commands.app import invoke; {run}; assert 'soundfile' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_out_with_the_name_of_a_sound_runs_as_released_and_says_what_it_holds():
    result = orhorls("run", SAMPLE, "--method", "rls", "--out", "out.wav")
    assert result.code == 0 and "--residual" in result.err
    assert read_hdf5("out.wav", "prediction")[0].shape == (3000, 10)
