"""Outputs that are written beside their target and renamed into place."""

import bz2
import contextlib
import itertools
import lzma
import os
import re
import secrets
import shutil
import stat
import sys
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import TracebackType
from typing import IO, Any, Self

from ...errors import InputError, RunError, printable

_PACKERS: dict[str, Any] = {
    ".gz": lambda: zlib.compressobj(wbits=31),
    ".bz2": bz2.BZ2Compressor,
    ".xz": lzma.LZMACompressor,
}
_MOST_LINKS = 40
_STANDARD_OUTPUT = Path("/dev/stdout")


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def descriptor(path: Path) -> int | None:
    """The number of the open file that a name such as /dev/stdout or /dev/fd/3 stands for."""
    for _ in range(_MOST_LINKS):
        place = os.path.join(os.path.realpath(path.parent), path.name)
        if found := re.fullmatch(rf"/(?:dev|proc/{os.getpid()}(?:/task/[0-9]+)?)/fd/([0-9]+)", place):
            return int(found[1])
        if not os.path.islink(path):
            break
        path = path.parent / os.readlink(path)
    return None


def standard_output_as_dash(path: Path | None) -> Path | None:
    return Path("-") if path is not None and descriptor(path) == 1 else path


def is_device(path: Path) -> bool:
    """Whether `path` is something like /dev/null, a pipe or an open file, which must be written to and not replaced."""
    try:
        return descriptor(path) is not None or not stat.S_ISREG(path.stat().st_mode)
    except OSError:
        return False


def _check_writable(flag: str, path: Path) -> None:
    folder = Path(os.path.realpath(path)).parent
    if not os.path.isdir(folder):
        raise InputError(f"{flag} {path}: the folder {path.parent} does not exist.")
    try:
        with contextlib.suppress(FileNotFoundError):
            if not path.stat().st_mode & 0o222 or not os.access(path, os.W_OK):
                raise InputError(f"{flag} {path} is write-protected. Choose another name, or change its permissions.")
        probe = folder / f".{secrets.token_hex(4)}.part"
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"{flag} {path}: cannot write in {folder}: {str(error.strerror).lower()}.") from error


def _check_device(flag: str, path: Path) -> None:
    try:
        if (number := descriptor(path)) is not None:
            os.write(number, b"")
        elif not os.access(path, os.W_OK) or path.is_socket():
            raise PermissionError
    except OSError as error:
        raise InputError(f"{flag} {path} cannot be written to.") from error


def _reached(inputs: list[Path]) -> list[Path]:
    from ..arrays.links import reached_files

    return [other for path in inputs if os.path.isfile(path) for other in reached_files(path)]


def check_targets(targets: Mapping[str, Path | None], inputs: list[Path]) -> None:
    """Refuse, before any work, outputs that could not be written or would destroy something."""
    inputs = [Path("/dev/stdin") if str(path) == "-" else path for path in inputs]
    given = [(flag, path) for flag, path in targets.items() if path is not None and str(path) != "-"]
    reached = _reached(inputs) if any(os.path.isfile(path) for _, path in given) else []
    for index, (flag, path) in enumerate(given):
        if os.path.isdir(path):
            raise InputError(f"{flag} {path} is a folder: give a file name.")
        (_check_device if is_device(path) else _check_writable)(flag, path)
        if os.path.exists(path) and not os.path.isfile(path):
            continue
        if any(_same_file(path, other) for other in inputs):
            raise InputError(f"{flag} {path} is also an input, which would be lost. Choose another name.")
        if any(_same_file(path, other) for other in reached):
            raise InputError(
                f"{flag} {path} holds data that the input links to, which would be lost. Choose another name."
            )
        for other_flag, other in given[:index]:
            if _same_file(path, other):
                raise InputError(f"{other_flag} and {flag} both name {path}. Choose another name for one.")
    # Appending to the file that is being read would never end.
    if (
        "-" in map(str, targets.values())
        and os.path.isfile(_STANDARD_OUTPUT)
        and any(_same_file(_STANDARD_OUTPUT, other) for other in inputs)
    ):
        raise InputError("standard output goes to the input file. Send it to another.")


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    """Turn a failed write into an error that names the file."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = error.strerror or error
        raise RunError(f"cannot write {target}: {cause}. Any earlier file of that name is unchanged.") from error


class AtomicFile:
    """A binary file that replaces `target` when its `with` block ends well, and vanishes otherwise."""

    def __init__(self, target: Path) -> None:
        self.target, self._direct = target, is_device(target)
        final = Path(os.path.realpath(target))
        self._spare = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.part")
        with writing(target):
            if (number := descriptor(target)) is not None:  # opened by name, it would be emptied
                self.file: IO[bytes] = os.fdopen(os.dup(number), "wb")
            else:
                self.file = target.open("wb") if self._direct else self._spare.open("x+b")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if kind is None:
                with writing(self.target):
                    self._commit()
        finally:
            with contextlib.suppress(OSError):
                self.file.close()
            if not self._direct:
                self._spare.unlink(missing_ok=True)

    def divert(self) -> Path | None:
        """Keep the target as it is, and land under a new name beside it. Returns that name."""
        if self._direct:
            return None
        stem, suffix = self.target.stem, self.target.suffix
        names = (self.target.with_name(f"{stem}.partial{count or ''}{suffix}") for count in itertools.count())
        folder = Path(os.path.realpath(self.target)).parent
        self.target = next(folder / name.name for name in names if not os.path.lexists(folder / name.name))
        return self.target

    def _commit(self) -> None:
        self.file.flush()
        if not self._direct:
            os.fsync(self.file.fileno())
            self.file.close()
            final = Path(os.path.realpath(self.target))
            if final.exists():
                shutil.copymode(final, self._spare)
            os.replace(self._spare, final)


def write_bytes(target: Path, content: bytes) -> None:
    with AtomicFile(target) as output, writing(target):
        output.file.write(content)


def send(output: AtomicFile | None, content: bytes) -> None:
    """Write at once, to standard output if there is no file. A terminal gets control characters as their escapes."""
    file = output.file if output else sys.stdout.buffer
    with writing(output.target if output else Path("standard output")):
        if file.isatty():
            lines = content.decode(errors="replace").replace("\r\n", "\n").split("\t")
            content = "\t".join(map(printable, lines)).encode()
        file.write(content)
        file.flush()


class TextOutput:
    """Is called with bytes. A name that ends in .gz, .bz2 or .xz is compressed, and `-` is standard output."""

    def __init__(self, output: AtomicFile | None) -> None:
        suffix = output.target.suffix.lower() if output else ""
        self.output, self._packer = output, _PACKERS[suffix]() if suffix in _PACKERS else None

    def __call__(self, content: bytes) -> None:
        send(self.output, self._packer.compress(content) if self._packer else content)

    def finish(self) -> None:
        if self._packer:
            send(self.output, self._packer.flush())


@contextlib.contextmanager
def text_output(path: Path) -> Iterator[TextOutput]:
    with contextlib.nullcontext() if str(path) == "-" else AtomicFile(path) as output:
        yield (text := TextOutput(output))
        text.finish()
