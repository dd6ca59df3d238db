"""Outputs that are written beside their target and renamed into place."""

import contextlib
import itertools
import os
import secrets
import shutil
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import TracebackType
from typing import IO, Self

from ...errors import InputError, RunError


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _is_device(path: Path) -> bool:
    """Whether `path` is something like /dev/null or a pipe, which must be written to and not replaced."""
    try:
        return not stat.S_ISREG(path.stat().st_mode)
    except OSError:
        return False


def check_targets(targets: Mapping[str, Path | None], inputs: list[Path]) -> None:
    """Refuse, before any work, outputs that could not be written or would destroy something."""
    given = [(flag, path) for flag, path in targets.items() if path is not None and str(path) != "-"]
    for index, (flag, path) in enumerate(given):
        folder = Path(os.path.realpath(path)).parent
        if os.path.isdir(path):
            raise InputError(f"{flag} {path} is a folder: give a file name.")
        if _is_device(path):
            continue
        if not os.path.isdir(folder):
            raise InputError(f"{flag} {path}: the folder {path.parent} does not exist.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{flag} {path}: no permission to write in {folder}.")
        if any(_same_file(path, other) for other in inputs):
            raise InputError(f"{flag} {path} is also an input, which would be lost. Choose another name.")
        for other_flag, other in given[:index]:
            if _same_file(path, other):
                raise InputError(f"{other_flag} and {flag} both name {path}. Choose another name for one.")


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
        self.target, self._direct = target, _is_device(target)
        final = Path(os.path.realpath(target))
        self._spare = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.part")
        with writing(target):
            self.file: IO[bytes] = target.open("wb") if self._direct else self._spare.open("x+b")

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
