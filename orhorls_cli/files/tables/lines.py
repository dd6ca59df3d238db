"""Lines of text from a file or a live pipe, in whatever encoding and line ending it has."""

import codecs
from collections.abc import Callable

import numpy as np

from ... import limits
from ...errors import InputError

_READ = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


# Numbers are ASCII in every legacy code page, so a wrong guess can only misspell a name.
codecs.register_error("orhorls-legacy", _as_windows_1252)


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, with its byte order, if the first bytes show either."""
    even, odd = head[0:2000:2], head[1:2000:2]
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _decoder(head: bytes, encoding: str | None) -> codecs.IncrementalDecoder:
    if encoding is not None:
        return codecs.getincrementaldecoder(encoding)()
    marked = wide_encoding(head)
    return codecs.getincrementaldecoder(marked or "utf-8")("strict" if marked else "orhorls-legacy")


def _count_lines(text: str) -> int:
    """A few times faster than `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(errors="replace"), np.uint8) == ord("\n")))


class Lines:
    """Hands out whole lines as soon as they have arrived, each ending in a line feed."""

    def __init__(self, read: Callable[[int], bytes], head: bytes, name: str, encoding: str | None) -> None:
        """`read` gives up to so many of the bytes after `head`, and none only at the end."""
        self._read, self._unread, self._name = read, head, name
        self._decoder = _decoder(head, encoding)
        self._partial, self._after_return, self._started = "", False, False
        self.translate: Callable[[str], str] | None = None
        """What is made of each line from now on."""
        self.count = 0
        """Lines handed out."""
        self.ended = False
        self.unfinished: int | None = None
        """The number of the last line, if it had no ending."""

    def more(self) -> str:
        """At least one line, or nothing at the end of the input. It waits for no more than one."""
        while not self.ended:
            raw, self._unread = self._unread or self._read(_READ), b""
            self.ended = not raw
            text = self._partial + self._decode(raw)
            end = text.rfind("\n") + 1
            text, self._partial = text[:end], text[end:]
            if max(len(self._partial), text.find("\n")) > limits.LINE_CHARACTERS:
                raise InputError(
                    f"{self._name}, line {self.count + 1}: longer than the limit of "
                    f"{limits.LINE_CHARACTERS:,} characters. Each sample must be on its own line."
                )
            self.count += _count_lines(text)
            if self.ended and (last := self._partial.rstrip("\x1a")):
                self.count += 1
                text, self.unfinished = f"{text}{last}\n", None if last != self._partial else self.count
            if text:
                return (
                    "".join(f"{self.translate(line)}\n" for line in text.split("\n")[:-1]) if self.translate else text
                )
        return ""

    def _decode(self, raw: bytes) -> str:
        try:
            text = self._decoder.decode(raw, final=not raw)
        except UnicodeError as error:
            raise InputError(
                f"{self._name}, after line {self.count}: not valid text ({error}). Give its --encoding."
            ) from error
        if not text:
            return text
        if not self._started:
            text, self._started = text.lstrip("\ufeff"), True
            if "\0" in text and text.count("\n", 0, text.index("\0")) < 2:
                raise InputError(
                    f"{self._name} has a zero byte near its start, so it is not text, nor any other format that "
                    "orhorls reads. Export it as CSV, Parquet or HDF5."
                )
        if self._after_return:
            text = text.removeprefix("\n")
        self._after_return = text.endswith("\r")
        return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
