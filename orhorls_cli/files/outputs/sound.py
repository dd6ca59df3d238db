"""Writing a residual as WAV or FLAC, with the rate and the sample type of the input."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError, RunError, counted
from ...findings import Finding
from ..source import Source
from .atomic import AtomicFile, is_device

_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "ULAW": 16, "ALAW": 16}
"""Of the whole numbers that each sample type is made from."""
_FLOAT_BYTES = {"FLOAT": 4, "DOUBLE": 8}
_EIGHT_BITS = {"WAV": "PCM_U8", "FLAC": "PCM_S8"}
_FLAC_TYPES = ("PCM_S8", "PCM_16", "PCM_24")
_FLAC_CHANNELS = 8
_WAV_BYTES = 2**32 - 2**16
"""Of samples that the sizes in a WAV header can count. RF64 is WAV with larger sizes."""


class SoundFormat(NamedTuple):
    container: str
    sample_type: str
    rate: int
    channels: int

    @property
    def row_bytes(self) -> int:
        return self.channels * (_FLOAT_BYTES.get(self.sample_type) or _BITS[self.sample_type] // 8)


def _sample_type(container: str, source: Source) -> str:
    """That of the outputs. Readings that were no sound have no full scale, so they become floats."""
    assert source.sound is not None
    own = source.sound.sample_type or "FLOAT"
    if own not in _BITS and own not in _FLOAT_BYTES:
        source.remarks.notes.append(f"The residual has 16-bit samples, since the {own} of {source.name} is lossy.")
        return "PCM_16"
    return _EIGHT_BITS[container] if _BITS.get(own) == 8 else own


def sound_format(flag: str, path: Path, source: Source) -> SoundFormat:
    """How the residual of `source` is written to the `path` of a `flag`. What cannot be written there is refused."""
    if is_device(path):
        raise InputError(f"{flag} {path} is not a regular file, which a sound file needs.")
    if source.sound is None:
        raise InputError(
            f"{flag} {path} needs a sample rate, and {source.name} is no sound file. Choose .h5, .csv or .parquet."
        )
    if any(source.complex_outputs):
        raise InputError(f"{flag} {path} cannot hold complex outputs. Choose .h5, .csv or .parquet.")
    container = "FLAC" if path.suffix.lower() == ".flac" else "WAV"
    chosen = SoundFormat(container, _sample_type(container, source), source.sound.rate, len(source.outputs))
    if container == "FLAC" and chosen.sample_type not in _FLAC_TYPES:
        raise InputError(f"{flag} {path}: FLAC cannot keep the sample type {chosen.sample_type}. Choose .wav.")
    if container == "FLAC" and chosen.channels > _FLAC_CHANNELS:
        raise InputError(f"{flag} {path}: FLAC holds at most {_FLAC_CHANNELS} channels. Choose .wav.")
    if container == "WAV" and (source.rows or 0) * chosen.row_bytes > _WAV_BYTES:
        return chosen._replace(container="RF64")
    return chosen


class SoundOutput:
    """Takes numbers for which full scale is 1."""

    def __init__(self, output: AtomicFile, format: SoundFormat) -> None:
        import soundfile

        self.output = output
        self._format = format
        self.rows = 0
        self._clipped = 0
        self._peak = 0.0
        with self._writing():
            self._file = soundfile.SoundFile(
                os.dup(output.file.fileno()),
                "w",
                format.rate,
                format.channels,
                format.sample_type,
                format=format.container,
            )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """soundfile reports a short write by a failed assertion."""
        try:
            yield
        except (RuntimeError, AssertionError) as error:
            cause = getattr(error, "error_string", "the disk may be full").rstrip(".")
            raise RunError(
                f"cannot write {self.output.target}: {cause}. Any earlier file of that name is unchanged."
            ) from error

    def _samples(self, values: Array) -> Any:
        """Rounded and clipped here, because libsndfile would wrap around, and scales by other rules than it reads."""
        bits = _BITS.get(self._format.sample_type)
        if bits is None:
            return np.ascontiguousarray(values)
        full_scale = 2.0 ** (bits - 1)
        levels = np.rint(values * full_scale)
        kept = np.clip(levels, -full_scale, full_scale - 1)
        self._clipped += int(np.count_nonzero(kept != levels))
        self._peak = max(self._peak, float(np.abs(values).max()))
        if bits <= 16:
            return (kept * 2.0 ** (16 - bits)).astype(np.int16, order="C")
        return (kept * 2.0 ** (32 - bits)).astype(np.int32, order="C")

    def write(self, values: Array) -> None:
        """`values` is (rows, channels), with no gaps."""
        self.rows += len(values)
        if self._format.container == "WAV" and self.rows * self._format.row_bytes > _WAV_BYTES:
            raise RunError(f"cannot write {self.output.target}: it would pass the 4 GiB of WAV. Choose .flac or .h5.")
        with self._writing():
            self._file.write(self._samples(values))

    def close(self) -> None:
        with self._writing():
            self._file.close()

    def verify(self) -> None:
        """Read the last row back. libsndfile does not report a write that fails while it closes a file."""
        import soundfile

        os.lseek(self.output.file.fileno(), 0, os.SEEK_SET)
        with self._writing(), soundfile.SoundFile(os.dup(self.output.file.fileno())) as written:
            written.seek(self.rows - 1)
            if len(written.read(1)) != 1:
                raise RuntimeError

    @property
    def findings(self) -> list[Finding]:
        if not self._clipped:
            return []
        message = (
            f"the residual is clipped in {counted(self._clipped, 'sample')} of {self.output.target}: it reaches "
            f"{self._peak:.3g} times full scale. HDF5, CSV and Parquet keep every value."
        )
        return [Finding("residual_clipped", message)]


@contextlib.contextmanager
def sound_output(path: Path, format: SoundFormat) -> Iterator[SoundOutput]:
    with AtomicFile(path) as atomic:
        output = SoundOutput(atomic, format)
        try:
            yield output
        except BaseException:
            with contextlib.suppress(RunError):
                output.close()
            raise
        output.close()
        if output.rows:
            output.verify()
