"""This module writes output files atomically, and checks their names before any work is done.

An output is written to a temporary file beside its target, and renamed into place when it is complete. A kill or a
full disk therefore leaves any earlier file of that name whole. Devices and pipes are written to directly.
"""

import bz2
import contextlib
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

_GZIP_WINDOW_BITS = 31
"""This value of zlib's `wbits` asks for the largest window, with a gzip header and trailer."""
_COMPRESSORS: dict[str, Any] = {
    ".gz": lambda: zlib.compressobj(wbits=_GZIP_WINDOW_BITS),
    ".bz2": bz2.BZ2Compressor,
    ".xz": lzma.LZMACompressor,
}
"""Maps the suffix of a compressed text output to a function that makes an incremental compressor for it."""
_MAX_SYMLINKS = 40
"""At most this many symbolic links are followed in a row, as in Linux itself, so that a loop of links ends."""
_MAX_NAME_PREFIX = 50
"""A temporary file's name repeats at most this many characters of the name of the file that it will become.

A character takes up to 4 bytes, and a file's name may have 255 bytes.
"""
_ANY_WRITE_PERMISSION = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
"""A file whose mode has none of these bits is write-protected, and is not replaced even by the root user."""
_STANDARD_OUTPUT = Path("/dev/stdout")
"""This path leads to whatever the standard output has been redirected to."""
_STANDARD_OUTPUT_DESCRIPTOR = 1
"""This is the file descriptor of the standard output."""


def _same_file(first: Path, second: Path) -> bool:
    """Return whether two paths lead to the same file, through any links. The file need not exist yet."""
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _file_descriptor(path: Path) -> int | None:
    """Return the file descriptor of this process that a path such as /dev/stdout or /dev/fd/3 names, or None."""
    descriptor_pattern = rf"/(?:dev|proc/{os.getpid()}(?:/task/[0-9]+)?)/fd/([0-9]+)"
    # The links are followed one at a time, because resolving them all would go on past the descriptor to its file.
    for _ in range(_MAX_SYMLINKS):
        location = os.path.join(os.path.realpath(path.parent), path.name)
        match = re.fullmatch(descriptor_pattern, location)
        if match is not None:
            return int(match[1])
        if not os.path.islink(path):
            break
        path = path.parent / os.readlink(path)
    return None


def standard_output_as_dash(path: Path | None) -> Path | None:
    """Return the path "-" if `path` is another name for the standard output, such as /dev/stdout, or else `path`."""
    if path is not None and _file_descriptor(path) == _STANDARD_OUTPUT_DESCRIPTOR:
        return Path("-")
    return path


def is_device(path: Path) -> bool:
    """Return whether `path` must be written to directly and never replaced.

    That holds for a file descriptor such as /dev/fd/3, and for anything that exists and is not a regular file, such as
    /dev/null or a named pipe.
    """
    try:
        return _file_descriptor(path) is not None or not stat.S_ISREG(path.stat().st_mode)
    except OSError:
        return False


def _check_file_writable(flag: str, path: Path) -> None:
    """Raise `InputError` unless the regular file `path`, given with `flag`, can be created or replaced.

    `flag` is a command-line option, such as "--out", for the message. The folder is tested by creating and removing an
    empty file in it.
    """
    folder = Path(os.path.realpath(path)).parent
    if not os.path.isdir(folder):
        raise InputError(f"{flag} {path}: the folder {path.parent} does not exist.")
    try:
        with contextlib.suppress(FileNotFoundError):
            has_write_permission = path.stat().st_mode & _ANY_WRITE_PERMISSION
            if not has_write_permission or not os.access(path, os.W_OK):
                raise InputError(f"{flag} {path} is write-protected. Choose another name, or change its permissions.")
        probe = folder / f".{secrets.token_hex(4)}.part"
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"{flag} {path}: cannot write in {folder}: {str(error.strerror).lower()}.") from error


def _check_device_writable(flag: str, path: Path) -> None:
    """Raise `InputError` unless the device, pipe or file descriptor `path`, given with `flag`, can be written to.

    `flag` is a command-line option, such as "--out", for the message.
    """
    try:
        descriptor = _file_descriptor(path)
        if descriptor is not None:
            os.write(descriptor, b"")
        elif not os.access(path, os.W_OK) or path.is_socket():
            raise PermissionError
    except OSError as error:
        raise InputError(f"{flag} {path} cannot be written to.") from error


def _linked_files(inputs: list[Path]) -> list[Path]:
    """Return the other files that any HDF5 file among the `inputs` takes data from, directly or indirectly."""
    from ..arrays.links import reached_files  # Imported here because it loads h5py, which is slow.

    linked: list[Path] = []
    for path in inputs:
        if os.path.isfile(path):
            linked.extend(reached_files(path))
    return linked


def check_targets(targets: Mapping[str, Path | None], inputs: list[Path]) -> None:
    """Raise `InputError`, before any work is done, for an output that cannot be written or would destroy data.

    `targets` maps each command-line option for an output file, such as "--out", to its path, or to None if it was not
    given. The path "-" is the standard output among the targets, and the standard input among the `inputs`. An output
    may not be an input, a file that an input links to, or another output.
    """
    inputs = [Path("/dev/stdin") if str(path) == "-" else path for path in inputs]
    named_targets = [(flag, path) for flag, path in targets.items() if path is not None and str(path) != "-"]
    replaces_a_file = any(os.path.isfile(path) for _, path in named_targets)
    linked_files = _linked_files(inputs) if replaces_a_file else []

    for index, (flag, path) in enumerate(named_targets):
        if os.path.isdir(path):
            raise InputError(f"{flag} {path} is a folder: give a file name.")
        if is_device(path):
            _check_device_writable(flag, path)
        else:
            _check_file_writable(flag, path)
        if os.path.exists(path) and not os.path.isfile(path):
            continue  # A device or a pipe holds no data that could be lost.
        if any(_same_file(path, other) for other in inputs):
            raise InputError(f"{flag} {path} is also an input, which would be lost. Choose another name.")
        if any(_same_file(path, other) for other in linked_files):
            raise InputError(
                f"{flag} {path} holds data that the input links to, which would be lost. Choose another name."
            )
        for other_flag, other in named_targets[:index]:
            if _same_file(path, other):
                raise InputError(f"{other_flag} and {flag} both name {path}. Choose another name for one.")

    if any(str(path) == "-" for path in targets.values()):
        _check_standard_output(inputs)


def _check_standard_output(inputs: list[Path]) -> None:
    """Raise `InputError` if the standard output is redirected to one of the `inputs`, which would then never end."""
    if os.path.isfile(_STANDARD_OUTPUT) and any(_same_file(_STANDARD_OUTPUT, path) for path in inputs):
        raise InputError("standard output goes to the input file. Send it to another.")


@contextlib.contextmanager
def reporting_write_errors(target: Path) -> Iterator[None]:
    """Turn an `OSError` in the `with` block into a `RunError` that names the file `target`.

    A `BrokenPipeError` passes through unchanged, since a reader that closes its pipe early is not a failure.
    """
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = error.strerror if error.strerror else error
        raise RunError(f"cannot write {target}: {cause}. Any earlier file of that name is unchanged.") from error


class AtomicFile:
    """A binary output file that replaces `target` only if its `with` block ends without an error.

    The bytes go to a hidden temporary file in the target's folder, which is renamed on success and removed otherwise.
    A target that is a device, a pipe or a file descriptor is written to directly.
    """

    def __init__(self, target: Path) -> None:
        self.target = target
        """The path that the file will have when it is complete."""
        self._is_direct = is_device(target)
        real_target = Path(os.path.realpath(target))
        temporary_name = f".{real_target.name[:_MAX_NAME_PREFIX]}.{secrets.token_hex(4)}.part"
        self._temporary = real_target.with_name(temporary_name)
        with reporting_write_errors(target):
            self.file: IO[bytes] = self._open()
            """The open binary file to write to."""

    def _open(self) -> IO[bytes]:
        """Open and return the file to write to: the target itself if it is a device, or else the temporary file."""
        descriptor = _file_descriptor(self.target)
        if descriptor is not None:
            # The descriptor is duplicated, because opening it by name would truncate the file behind it.
            return os.fdopen(os.dup(descriptor), "wb")
        if self._is_direct:
            return self.target.open("wb")
        return self._temporary.open("x+b")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if error_type is None:
                with reporting_write_errors(self.target):
                    self._commit()
        finally:
            with contextlib.suppress(OSError):
                self.file.close()
            if not self._is_direct:
                self._temporary.unlink(missing_ok=True)

    def divert(self) -> Path | None:
        """Change `target` to an unused name beside it, such as "out.partial.h5", and return the new path.

        The original target is then left as it is. For a device or a pipe nothing changes, and None is returned.
        """
        if self._is_direct:
            return None
        folder = Path(os.path.realpath(self.target)).parent
        stem = self.target.stem
        suffix = self.target.suffix
        new_target = folder / f"{stem}.partial{suffix}"
        attempt = 0
        while os.path.lexists(new_target):
            attempt += 1
            new_target = folder / f"{stem}.partial{attempt}{suffix}"
        self.target = new_target
        return new_target

    def _commit(self) -> None:
        """Flush the data to disk, and rename the temporary file over the target, whose permissions it takes."""
        self.file.flush()
        if self._is_direct:
            return
        os.fsync(self.file.fileno())
        self.file.close()
        real_target = Path(os.path.realpath(self.target))
        if real_target.exists():
            shutil.copymode(real_target, self._temporary)
        os.replace(self._temporary, real_target)


def write_bytes(target: Path, content: bytes) -> None:
    """Write `content` as the whole of the file `target`, atomically. A failure raises `RunError`."""
    with AtomicFile(target) as output, reporting_write_errors(target):
        output.file.write(content)


def _write_and_flush(output: AtomicFile | None, content: bytes) -> None:
    """Write `content` at once to `output`, or to the standard output if `output` is None.

    If the destination is a terminal, control characters other than tabs and line ends are written as their escapes.
    """
    file = output.file if output else sys.stdout.buffer
    target = output.target if output else Path("standard output")
    with reporting_write_errors(target):
        if file.isatty():
            text = content.decode(errors="replace").replace("\r\n", "\n")
            between_tabs = text.split("\t")
            content = "\t".join(map(printable, between_tabs)).encode()
        file.write(content)
        file.flush()


class TextOutput:
    """Writes encoded text to a file or to the standard output. A file named *.gz, *.bz2 or *.xz is compressed."""

    def __init__(self, output: AtomicFile | None) -> None:
        self.output = output
        """The file that is being written, or None for the standard output."""
        suffix = output.target.suffix.lower() if output else ""
        self._compressor = _COMPRESSORS[suffix]() if suffix in _COMPRESSORS else None

    def write(self, content: bytes) -> None:
        """Write the next bytes of the text. Without compression they are flushed at once, as a live pipe needs."""
        if self._compressor is not None:
            content = self._compressor.compress(content)
        _write_and_flush(self.output, content)

    def finish(self) -> None:
        """Write the end of the compressed stream, if the text is compressed."""
        if self._compressor is not None:
            _write_and_flush(self.output, self._compressor.flush())


@contextlib.contextmanager
def text_output(path: Path) -> Iterator[TextOutput]:
    """Yield a writer of text to `path`, where "-" is the standard output. A file is put in place only on success."""
    destination = contextlib.nullcontext() if str(path) == "-" else AtomicFile(path)
    with destination as output:
        text = TextOutput(output)
        yield text
        text.finish()
