"""Lines of text from a file or a live pipe, in whatever encoding and line ending it has."""

import codecs
from typing import IO

from ... import limits
from ...errors import InputError

_READ = 1 << 19
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


# Numbers are ASCII in every legacy code page, so a wrong guess can only misspell a name.
codecs.register_error("orhorls-legacy", _as_windows_1252)


def _decoder(head: bytes, encoding: str | None) -> codecs.IncrementalDecoder:
    if encoding is not None:
        try:
            "".encode(encoding)
            return codecs.getincrementaldecoder(encoding)()
        except LookupError as error:
            raise InputError(f"--encoding {encoding} is unknown. Examples: utf-8, utf-16, cp1251.") from error
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    even, odd = head[0:2000:2], head[1:2000:2]
    if marked is None and odd.count(0) > len(odd) / 2 > even.count(0):
        marked = "utf-16-le"
    elif marked is None and even.count(0) > len(even) / 2 > odd.count(0):
        marked = "utf-16-be"
    return codecs.getincrementaldecoder(marked or "utf-8")("strict" if marked else "orhorls-legacy")


class Lines:
    """Hands out whole lines as soon as they have arrived, without their endings."""

    def __init__(self, stream: IO[bytes], head: bytes, name: str, encoding: str | None) -> None:
        self._stream, self._unread, self._name = stream, head, name
        self._decoder = _decoder(head, encoding)
        self._partial, self._after_return, self._started = "", False, False
        self.count = 0
        """Lines handed out."""
        self.bytes = 0
        self.ended = False

    def more(self) -> list[str]:
        """At least one line, or none at the end of the input. It waits for no more than one."""
        while not self.ended:
            raw, self._unread = self._unread or self._stream.read1(_READ), b""  # type: ignore[attr-defined]
            self.bytes += len(raw)
            self.ended = not raw
            lines = (self._partial + self._decode(raw)).split("\n")
            self._partial = lines.pop()
            if self.ended and self._partial.strip("\x1a"):
                lines.append(self._partial.rstrip("\x1a"))
            if max(len(self._partial), len(lines[0]) if lines else 0) > limits.LINE_CHARACTERS:
                raise InputError(
                    f"{self._name}, line {self.count + 1}: longer than the limit of "
                    f"{limits.LINE_CHARACTERS:,} characters. Each sample must be on its own line."
                )
            if lines:
                self.count += len(lines)
                return lines
        return []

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
        if "\0" in text:
            line = self.count + text[: text.index("\0")].count("\n") + 1
            raise InputError(
                f"{self._name}, line {line}: holds a zero byte, so it is not text, nor an HDF5, MATLAB or "
                "NumPy file. If it is a log that was cut short, remove the damaged line."
            )
        if self._after_return:
            text = text.removeprefix("\n")
        self._after_return = text.endswith("\r")
        return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
