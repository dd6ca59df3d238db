"""This module streams the samples of a WAV or FLAC file, and refuses a file that is damaged or cut short."""

import contextlib
import os
from collections.abc import Iterator

from ...arrays import Array
from ...errors import InputError, RunError
from ..formats import Opened
from ..log import Remarks
from ..source import Sound
from .wav_header import check_length

_BLOCK_NUMBERS = 1 << 16
"""A block of sound holds at most this many samples, counted over all channels."""
_UNKNOWN_LENGTH = 2**63 - 1
"""The number of frames that libsndfile reports for a file whose header gives no length."""


class Recording:
    """An open WAV or FLAC file. Its samples are read as float64, with full scale from -1 to 1 whatever their type."""

    def __init__(self, opened: Opened, stack: contextlib.ExitStack) -> None:
        """Read the header of the sound file `opened`, which must have a path. `stack` closes the decoder."""
        try:
            # This import loads libsndfile, which only sound files need and which may not be installed.
            from .decoder import ForwardSoundFile
        except OSError as error:
            raise RunError(f"cannot read {opened.name}: soundfile needs the library libsndfile ({error}).") from error
        assert opened.path is not None
        self.name = opened.name
        """The name by which messages call the file."""
        self.remarks = Remarks()
        """The warnings about the file, such as that it goes on past the end that its header gives."""
        patched_view = check_length(opened.stream, self.name, self.remarks) if opened.kind == "wav" else None
        try:
            # The file is given by descriptor, because soundfile would take the suffix of a name for its format.
            handle = patched_view or os.open(opened.path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
            self._file = stack.enter_context(ForwardSoundFile(handle))
        except RuntimeError as error:
            raise self._unreadable_error(error) from error
        self.channels: int = self._file.channels
        """The number of channels."""
        self.rows: int | None = None if self._file.frames == _UNKNOWN_LENGTH else self._file.frames
        """The number of samples in each channel, or None if the header does not give it."""
        self.sound = Sound(self._file.samplerate, self._file.subtype)
        """The file's sample rate and sample type."""

    def _unreadable_error(self, error: RuntimeError) -> InputError:
        """Return the `InputError` that tells the user of an `error` that libsndfile reported."""
        cause = getattr(error, "error_string", str(error)).removeprefix("Error : ")
        return InputError(f"{self.name} cannot be read, and may be damaged or cut short: {cause}")

    def blocks(self) -> Iterator[Array]:
        """Yield all samples, in arrays of shape (rows, channels). A file that ends early raises an `InputError`."""
        block_rows = max(1, _BLOCK_NUMBERS // self.channels)
        n_read = 0
        while True:
            try:
                block = self._file.read(block_rows, always_2d=True)
            except RuntimeError as error:
                raise self._unreadable_error(error) from error
            if not len(block):
                break
            n_read += len(block)
            yield block
        if self.rows is not None and n_read < self.rows:
            raise InputError(
                f"{self.name} is cut short: its header promises {self.rows:,} samples, and it has {n_read:,}."
            )
