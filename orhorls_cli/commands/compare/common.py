"""This module holds the steps that `orhorls compare` takes both on a file and on simulated scenarios."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from ...estimators.compiling import parallel_compilation, uncompiled
from ...estimators.options import AUTO
from ...experiments.contenders import Entry
from ...experiments.trials import load_kernels
from ...files.log import Remarks
from ...report.console import progress, say
from ..warning import warn

Item = TypeVar("Item")


class NotePrinter:
    """Prints each informational note only once, even if `--sweep` repeats the comparison. `quiet` hides all notes."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._printed: set[str] = set()

    def note(self, note: str) -> None:
        """Print `note` on standard error, unless it was printed before."""
        if not self._quiet and note not in self._printed:
            self._printed.add(note)
            say(note)

    def print_reader_remarks(self, remarks: Remarks) -> None:
        """Print the notes and the warnings that a file's reader has made, except those that were printed before."""
        for note in remarks.notes:
            self.note(note)
        warn(*remarks.findings)


def with_progress(items: Iterable[Item], advance: Callable[[Item], None]) -> Iterator[Item]:
    """Yield the `items`, and call `advance` with each one after the caller has dealt with it."""
    for item in items:
        yield item
        advance(item)


def compile_methods(entries: list[Entry], quiet: bool) -> None:
    """Compile the Numba functions that the methods in `entries` need, if any are missing from the disk cache.

    Doing this before the work starts shows the wait in a progress bar, and saves each worker from repeating it.
    """
    methods = [entry.contender.method.name for entry in entries]
    if uncompiled(methods):
        with (
            parallel_compilation(methods),
            progress("Compiling", len(entries), "methods", quiet, steady=False) as advance,
        ):
            for entry in entries:
                load_kernels(entry)
                advance()


def oracle_forgetting(options: dict[str, Any], default: float) -> float:
    """Return the oracle's forgetting factor: the number in the methods' `options` if there is one, else `default`.

    The oracle is the reference estimator that is told which readings are outliers, and the noise covariance.
    """
    forgetting = options.get("forgetting", AUTO)
    return default if forgetting == AUTO else forgetting
