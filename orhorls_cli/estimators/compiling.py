"""The first run on a machine: a second process compiles the screeners while this one compiles the rest.

The two meet in the cache folder. Whatever the second process fails to leave there, the first compiles itself.
Run as a module, with the names of methods, this file is that second process.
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
from .batch.noise import Noise, no_ties
from .batch.profile import flat_profile
from .methods import METHODS, Method
from .options import resolve
from .stream.screener_setup import build_screener, screener_name, screener_step


def uncompiled(methods: Iterable[str]) -> list[str]:
    """Those of `methods` whose screener is not in the cache yet. Where there is no cache to fill, none of them."""
    return [name for name in methods if jit.cache_folder() and not jit.is_cached(screener_name(METHODS[name]))]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def side_by_side(methods: Iterable[str]) -> Iterator[None]:
    """Share the compiling that `methods` need inside the block, if the loop is still to be compiled too."""
    helper, wanted = None, uncompiled(methods)
    if wanted and _cores() > 1 and not jit.is_cached("", "loop.track"):
        with contextlib.suppress(OSError):
            command, nothing = [sys.executable, "-P", "-m", __name__, *wanted], subprocess.DEVNULL
            helper = subprocess.Popen(command, stdin=nothing, stdout=subprocess.PIPE, stderr=nothing, text=True)
    if helper is None:
        yield
        return
    pending = {screener_name(METHODS[name]) for name in wanted}

    def wait(variant: str) -> None:
        while variant in pending and helper.stdout and (finished := helper.stdout.readline()):
            pending.discard(finished.strip())

    with helper, jit.compiled_elsewhere(wait):
        try:
            yield
        finally:
            helper.kill()


def sample_screener(method: Method) -> Any:
    """One of the type that the method has on any data."""
    one = np.ones(1)
    noise = Noise(one, one, np.eye(1), 0.1 * one, one, 1.0, flat_profile(1), no_ties(1))
    return build_screener(method, resolve(method, {}), noise)


def _compile_screeners(methods: Iterable[str]) -> None:
    for method in (METHODS[name] for name in methods):
        screener_step(method, Packed(sample_screener(method)), Packed(new_row(1, 1, False)))
        print(screener_name(method), flush=True)


if __name__ == "__main__":
    gc.disable()
    _compile_screeners(sys.argv[1:])
