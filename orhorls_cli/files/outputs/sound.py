"""This module writes a residual as WAV or FLAC, with the sample rate and the sample type of the input."""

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

_INTEGER_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "ULAW": 16, "ALAW": 16}
"""Maps each of libsndfile's integer sample types that can be written to the bits of the integers that it encodes."""
_FLOAT_BYTES = {"FLOAT": 4, "DOUBLE": 8}
"""Maps each of libsndfile's floating-point sample types to the bytes of one sample."""
_EIGHT_BIT_TYPES = {"WAV": "PCM_U8", "FLAC": "PCM_S8"}
"""Maps each container format to its 8-bit PCM sample type, which is unsigned in WAV and signed in FLAC."""
_FLAC_TYPES = ("PCM_S8", "PCM_16", "PCM_24")
"""libsndfile can write only these sample types to a FLAC file."""
_MAX_FLAC_CHANNELS = 8
"""A FLAC file can hold at most this many channels."""
_MAX_WAV_BYTES = 2**32 - 2**16
"""A WAV file's 32-bit sizes allow this many bytes of samples, with room for headers. RF64 is WAV with 64-bit sizes."""


class SoundFormat(NamedTuple):
    """Says how a sound file is to be written, in the terms of libsndfile."""

    container: str
    """The file format: "WAV", "FLAC", or "RF64" for a WAV file of over 4 GiB."""
    sample_type: str
    """The encoding of one sample, such as "PCM_16" or "FLOAT"."""
    rate: int
    """The sample rate, in samples per second."""
    channels: int
    """The number of audio channels, with one for each output column of the data."""

    @property
    def row_bytes(self) -> int:
        """The bytes of one sample of every channel, before any compression. A μ-law or A-law sample counts as 2."""
        if self.sample_type in _FLOAT_BYTES:
            return self.channels * _FLOAT_BYTES[self.sample_type]
        return self.channels * (_INTEGER_BITS[self.sample_type] // 8)


def _sample_type(container: str, source: Source) -> str:
    """Return the sample type for the residual of `source` in a "WAV" or "FLAC" `container`, normally the outputs' own.

    The outputs are the measured signals, and the residual is those minus their prediction. Outputs that are not from a
    sound file have no full scale, so they get "FLOAT". Outputs in a lossy encoding, such as ADPCM, get "PCM_16", and a
    note is added to the source's remarks.
    """
    assert source.sound is not None
    own_type = source.sound.sample_type
    if not own_type:
        return "FLOAT"
    if own_type not in _INTEGER_BITS and own_type not in _FLOAT_BYTES:
        source.remarks.notes.append(f"The residual has 16-bit samples, since the {own_type} of {source.name} is lossy.")
        return "PCM_16"
    if _INTEGER_BITS.get(own_type) == 8:
        return _EIGHT_BIT_TYPES[container]
    return own_type


def sound_format(flag: str, path: Path, source: Source) -> SoundFormat:
    """Return the format in which the residual of `source` will be written to `path`, a .wav or .flac file.

    `InputError` is raised, naming the command-line option `flag`, if the residual (the outputs minus their prediction)
    cannot be written there. A WAV file that is known to need over 4 GiB becomes RF64.
    """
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
    if container == "FLAC":
        if chosen.sample_type not in _FLAC_TYPES:
            raise InputError(f"{flag} {path}: FLAC cannot keep the sample type {chosen.sample_type}. Choose .wav.")
        if chosen.channels > _MAX_FLAC_CHANNELS:
            raise InputError(f"{flag} {path}: FLAC holds at most {_MAX_FLAC_CHANNELS} channels. Choose .wav.")
    elif source.rows is not None and source.rows * chosen.row_bytes > _MAX_WAV_BYTES:
        return chosen._replace(container="RF64")
    return chosen


class SoundOutput:
    """Writes samples, for which full scale is ±1, to a sound file, and counts those that must be clipped."""

    def __init__(self, output: AtomicFile, format: SoundFormat) -> None:
        import soundfile  # Imported here, so that only a command that writes sound loads libsndfile.

        self.output = output
        """The file that receives the bytes. It has a temporary name until it is complete."""
        self._format = format
        self.rows = 0
        """The number of samples of each channel that have been written so far."""
        self._n_clipped = 0
        self._peak = 0.0
        """The largest absolute value so far, before clipping. It is tracked only for integer sample types."""
        with self._reporting_errors():
            # soundfile closes the descriptor that it is given, so it gets a duplicate.
            self._file = soundfile.SoundFile(
                os.dup(output.file.fileno()),
                "w",
                format.rate,
                format.channels,
                format.sample_type,
                format=format.container,
            )

    @contextlib.contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        """Turn a failure of soundfile in the `with` block into a `RunError` that names the output file.

        soundfile raises `RuntimeError` for libsndfile's errors, and `AssertionError` for a write that was cut short.
        """
        try:
            yield
        except (RuntimeError, AssertionError) as error:
            cause = getattr(error, "error_string", "the disk may be full").rstrip(".")
            raise RunError(
                f"cannot write {self.output.target}: {cause}. Any earlier file of that name is unchanged."
            ) from error

    def _quantised(self, values: Array) -> Any:
        """Return `values` (rows, channels) as the array to give libsndfile, and count the samples that are clipped.

        For a floating-point sample type, the values are unchanged. For an integer type they are rounded and clipped,
        and placed in the top bits of int16 or int32. That is done here because libsndfile would wrap around instead of
        clipping, and scales by a different factor when it writes than when it reads.
        """
        bits = _INTEGER_BITS.get(self._format.sample_type)
        if bits is None:
            return np.ascontiguousarray(values)
        full_scale = 2.0 ** (bits - 1)
        levels = np.rint(values * full_scale)
        clipped_levels = np.clip(levels, -full_scale, full_scale - 1)
        self._n_clipped += int(np.count_nonzero(clipped_levels != levels))
        self._peak = max(self._peak, float(np.abs(values).max()))
        if bits <= 16:
            return (clipped_levels * 2.0 ** (16 - bits)).astype(np.int16, order="C")
        return (clipped_levels * 2.0 ** (32 - bits)).astype(np.int32, order="C")

    def write(self, values: Array) -> None:
        """Append the samples `values` (rows, channels), which must have no NaN. A failure raises `RunError`."""
        self.rows += len(values)
        if self._format.container == "WAV" and self.rows * self._format.row_bytes > _MAX_WAV_BYTES:
            raise RunError(f"cannot write {self.output.target}: it would pass the 4 GiB of WAV. Choose .flac or .h5.")
        with self._reporting_errors():
            self._file.write(self._quantised(values))

    def close(self) -> None:
        """Have libsndfile write its last samples and complete the header. The file `output` itself stays open."""
        with self._reporting_errors():
            self._file.close()

    def verify(self) -> None:
        """Read the last sample back after `close`, and raise `RunError` if it is not there.

        This is needed because libsndfile does not report a write that fails while it closes a file.
        """
        import soundfile  # Imported here, so that only a command that writes sound loads libsndfile.

        descriptor = self.output.file.fileno()
        os.lseek(descriptor, 0, os.SEEK_SET)
        with self._reporting_errors(), soundfile.SoundFile(os.dup(descriptor)) as written:
            written.seek(self.rows - 1)
            if len(written.read(1)) != 1:
                raise RuntimeError

    @property
    def findings(self) -> list[Finding]:
        """A list with one warning if any sample has been clipped, and otherwise an empty list."""
        if not self._n_clipped:
            return []
        message = (
            f"the residual is clipped in {counted(self._n_clipped, 'sample')} of {self.output.target}: it reaches "
            f"{self._peak:.3g} times full scale. HDF5, CSV and Parquet keep every value."
        )
        return [Finding("residual_clipped", message)]


@contextlib.contextmanager
def sound_output(path: Path, format: SoundFormat) -> Iterator[SoundOutput]:
    """Yield a writer of a sound file, which replaces `path` only if the `with` block and every write succeed."""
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
