"""A WAV or FLAC file, streamed."""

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
_UNKNOWN_LENGTH = 2**63 - 1


class Recording:
    """Samples are numbers from -1 to 1, whatever their type in the file."""

    def __init__(self, opened: Opened, stack: contextlib.ExitStack) -> None:
        try:
            from .decoder import Decoder
        except OSError as error:
            raise RunError(f"cannot read {opened.name}: soundfile needs the library libsndfile ({error}).") from error
        assert opened.path is not None
        self.name = opened.name
        self.remarks = Remarks()
        view = check_length(opened.stream, self.name, self.remarks) if opened.kind == "wav" else None
        try:
            # By descriptor, because soundfile would take a name's suffix for its format.
            handle = view or os.open(opened.path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
            self._file = stack.enter_context(Decoder(handle))
        except RuntimeError as error:
            raise self._unreadable(error) from error
        self.channels: int = self._file.channels
        self.rows: int | None = None if self._file.frames == _UNKNOWN_LENGTH else self._file.frames
        self.sound = Sound(self._file.samplerate, self._file.subtype)

    def _unreadable(self, error: RuntimeError) -> InputError:
        cause = getattr(error, "error_string", str(error)).removeprefix("Error : ")
        return InputError(f"{self.name} cannot be read, and may be damaged or cut short: {cause}")

    def blocks(self) -> Iterator[Array]:
        """Each is (rows, channels)."""
        length = max(1, _BLOCK_NUMBERS // self.channels)
        done = 0
        while True:
            try:
                block = self._file.read(length, always_2d=True)
            except RuntimeError as error:
                raise self._unreadable(error) from error
            if not len(block):
                break
            done += len(block)
            yield block
        if self.rows is not None and done < self.rows:
            raise InputError(
                f"{self.name} is cut short: its header promises {self.rows:,} samples, and it has {done:,}."
            )
