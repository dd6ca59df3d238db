"""This module decodes a file or a live pipe into lines of text.

Unless `--encoding` is given, UTF-16 and UTF-32 are told by the first bytes, and anything else is read as UTF-8, with
Windows-1252 for the bytes that are not valid UTF-8. A line may end in LF, CR LF or CR. A byte-order mark is dropped.
"""

import codecs
from collections.abc import Callable

import numpy as np

from ... import limits
from ...errors import InputError

WINDOWS_1252_FALLBACK = "orhorls-legacy"
"""The name of the decoding error handler that reads invalid bytes as Windows-1252. Pass it as `errors` to `decode`."""
_READ_BYTES = 1 << 20
"""The number of bytes that are asked of the file at a time."""
_ENCODING_SAMPLE_BYTES = 2000
"""UTF-16 without a byte-order mark is recognised by the zero bytes among this many bytes at the start of a file."""
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
"""Each byte-order mark with its encoding. UTF-32 comes first, because its little-endian mark starts with UTF-16's."""
_DOS_END_OF_FILE = "\x1a"
"""The character Ctrl-Z, which DOS programs write at the end of a text file."""
_MIN_LINES_BEFORE_ZERO = 2
"""A file is taken to be binary, and is refused, if fewer lines than this precede its first zero byte."""


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Handle a decoding `error`: return its invalid bytes read as Windows-1252, and the position at which to go on."""
    assert isinstance(error, UnicodeDecodeError)
    invalid_bytes = error.object[error.start : error.end]
    return invalid_bytes.decode("cp1252", errors="replace"), error.end


# Numbers are ASCII in every legacy code page, so guessing the wrong code page can only misspell a name.
codecs.register_error(WINDOWS_1252_FALLBACK, _as_windows_1252)


def wide_encoding(head: bytes) -> str | None:
    """Return the name of UTF-16 or UTF-32, with its byte order, if a file's first bytes show either. Otherwise None.

    Without a byte-order mark, UTF-16 is told by the zero that it has in every second byte of ASCII text.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even_bytes = head[0:_ENCODING_SAMPLE_BYTES:2]
    odd_bytes = head[1:_ENCODING_SAMPLE_BYTES:2]
    if odd_bytes.count(0) > len(odd_bytes) / 2 > even_bytes.count(0):
        return "utf-16-le"
    if even_bytes.count(0) > len(even_bytes) / 2 > odd_bytes.count(0):
        return "utf-16-be"
    return None


def _make_decoder(head: bytes, encoding: str | None) -> codecs.IncrementalDecoder:
    """Return a decoder for `encoding`, or if that is None for the encoding that the file's first bytes suggest."""
    encoding = wide_encoding(head) if encoding is None else encoding
    if encoding is not None:
        return codecs.getincrementaldecoder(encoding)()
    return codecs.getincrementaldecoder("utf-8")(WINDOWS_1252_FALLBACK)


def _count_lines(text: str) -> int:
    """Return the number of line feeds in `text`. On long text, NumPy is a few times faster than `str.count`."""
    encoded = np.frombuffer(text.encode(errors="replace"), np.uint8)
    return int(np.count_nonzero(encoded == ord("\n")))


class LineReader:
    """Hands out the whole lines of a stream of bytes as soon as they have arrived, each ending in a line feed."""

    def __init__(self, read: Callable[[int], bytes], head: bytes, name: str, encoding: str | None) -> None:
        """Prepare to read the bytes `head`, and then those from `read`.

        `read(size)` returns up to `size` bytes, and b"" only at the end. `name` is the file's name for errors.
        If `encoding` is None, it is inferred from `head`.
        """
        self._read = read
        self._head = head
        self._name = name
        self._decoder = _make_decoder(head, encoding)
        self._partial_line = ""
        self._ended_in_return = False
        self._has_started = False
        self.translate: Callable[[str], str] | None = None
        """If set, each line that is read from then on is replaced by what this function returns for it."""
        self.count = 0
        """The number of lines that have been handed out so far."""
        self.ended = False
        """Whether the end of the input has been reached."""
        self.unfinished: int | None = None
        """The number, from 1, of the file's last line if that had no line ending, and otherwise None."""

    def read_lines(self) -> str:
        """Return one or more whole lines as a single string, or "" at the end of the input.

        On a pipe, the call waits only until one line is complete. A line that is too long raises an `InputError`.
        """
        while not self.ended:
            raw = self._head or self._read(_READ_BYTES)
            self._head = b""
            self.ended = not raw
            text = self._partial_line + self._decode(raw)
            end = text.rfind("\n") + 1
            self._partial_line = text[end:]
            text = text[:end]
            if max(len(self._partial_line), text.find("\n")) > limits.LINE_CHARACTERS:
                raise InputError(
                    f"{self._name}, line {self.count + 1}: longer than the limit of "
                    f"{limits.LINE_CHARACTERS:,} characters. Each sample must be on its own line."
                )
            self.count += _count_lines(text)
            if self.ended:
                text += self._finish_last_line()
            if not text:
                continue
            if self.translate is None:
                return text
            return "".join(f"{self.translate(line)}\n" for line in text.split("\n")[:-1])
        return ""

    def _finish_last_line(self) -> str:
        """Return the text after the input's last line ending as a line of its own, or "" if there is no such text.

        That line is counted, and recorded in `unfinished` unless DOS's end-of-file character shows it to be complete.
        """
        last_line = self._partial_line.rstrip(_DOS_END_OF_FILE)
        if not last_line:
            return ""
        self.count += 1
        if last_line == self._partial_line:
            self.unfinished = self.count
        return f"{last_line}\n"

    def _decode(self, raw: bytes) -> str:
        """Return the next bytes `raw` as text, with a line feed for every line ending. Empty bytes mark the end."""
        try:
            text = self._decoder.decode(raw, final=not raw)
        except UnicodeError as error:
            raise InputError(
                f"{self._name}, after line {self.count}: not valid text ({error}). Give its --encoding."
            ) from error
        if not text:
            return text
        if not self._has_started:
            self._has_started = True
            text = text.lstrip("\ufeff")
            if "\0" in text and text.count("\n", 0, text.index("\0")) < _MIN_LINES_BEFORE_ZERO:
                raise InputError(
                    f"{self._name} has a zero byte near its start, so it is not text, nor any other format that "
                    "orhorls reads. Export it as CSV, Parquet or HDF5."
                )
        # The two characters of a CR LF ending may arrive in separate reads.
        if self._ended_in_return:
            text = text.removeprefix("\n")
        self._ended_in_return = text.endswith("\r")
        return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
