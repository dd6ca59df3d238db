"""This module shortens the first run on a machine, by compiling the kernels in two processes.

A second process compiles the screeners, the routines that find each row's outliers, while this process compiles the
rest. The second process leaves its results in the cache folder. Whatever it fails to leave there, the first process
compiles itself. When this file is run as a module, with the names of methods as arguments, it is that second process.
"""

import contextlib
import gc
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..compiler import jit
from ..compiler.packing import Packed
from ..kernels.row import new_row
from .batch.noise import NoiseStatistics, no_ties
from .batch.profile import flat_profile
from .methods import METHODS, Method
from .options import resolve
from .stream.screener_setup import build_screener, screener_name, screener_step


def uncompiled(methods: Iterable[str]) -> list[str]:
    """Return the names in `methods` whose outlier-finding routine (screener) is not yet in the cache of compiled code.

    If there is no cache folder, the list is empty.
    """
    return [name for name in methods if jit.cache_folder() and not jit.is_cached(screener_name(METHODS[name]))]


def _core_count() -> int:
    """Return the number of processor cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _start_second_process(methods: list[str]) -> "subprocess.Popen[str] | None":
    """Start a process that compiles the outlier-finding routines (screeners) of the named `methods`, and return it.

    Returns None if the process cannot be started, or would save no time: when there is no screener to compile, when
    there is only one core, or when the filter's per-row loop is already compiled, which leaves this process nothing to
    do meanwhile.
    """
    if not methods or _core_count() <= 1 or jit.is_cached("", "loop.track"):
        return None
    command = [sys.executable, "-P", "-m", __name__, *methods]
    try:
        return subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        )
    except OSError:
        return None


@contextlib.contextmanager
def parallel_compilation(methods: Iterable[str]) -> Iterator[None]:
    """Compile the screeners (outlier-finding routines) of `methods` in a second process while the `with` block runs.

    Code in the block that needs one of those screeners waits for the second process, and then loads the screener
    from the cache. The second process is killed when the block ends. It is not started if it would save no time.
    """
    wanted = uncompiled(methods)
    process = _start_second_process(wanted)
    if process is None:
        yield
        return
    pending = {screener_name(METHODS[name]) for name in wanted}

    def wait_for(screener: str) -> None:
        """Block until the second process has reported the routine named `screener` as compiled, or has ended."""
        while screener in pending and process.stdout:
            line = process.stdout.readline()
            if not line:
                break
            pending.discard(line.strip())

    with process, jit.compiled_elsewhere(wait_for):
        try:
            yield
        finally:
            process.kill()


def sample_screener(method: Method) -> Any:
    """Return a screener for one made-up output. Its Numba type is the one that `method` has on any data.

    A screener is the named tuple that the method's compiled outlier-finding routine works on.
    """
    one = np.ones(1)
    noise = NoiseStatistics(
        deviation=one,
        min_deviation=one,
        correlation=np.eye(1),
        outlier_rate=0.1 * one,
        outlier_scale=one,
        rows=1.0,
        profile=flat_profile(1),
        ties=no_ties(1),
    )
    return build_screener(method, resolve(method, {}), noise)


def _compile_screeners(methods: Iterable[str]) -> None:
    """Compile each named method's outlier-finding routine into the disk cache, and then print the routine's name."""
    for name in methods:
        method = METHODS[name]
        screener = Packed(sample_screener(method))
        row = Packed(new_row(1, 1, False))
        screener_step(method, screener, row)
        print(screener_name(method), flush=True)


if __name__ == "__main__":
    gc.disable()  # This process is short-lived, so collecting garbage would only slow the compiler.
    _compile_screeners(sys.argv[1:])
