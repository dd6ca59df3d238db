"""Reading the next blocks on a second thread, while the last is worked on."""

import contextlib
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
_AHEAD = 3
_SWITCH_SECONDS = 5e-4
"""The reader needs the interpreter briefly but often. By default it would wait ten times as long for each turn."""


@contextlib.contextmanager
def read_ahead(items: Iterator[Item]) -> Iterator[Iterator[Item]]:
    """An error comes in its turn. On leaving, the thread has stopped, so its file can be closed."""
    pool, usual = ThreadPoolExecutor(1), sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)

    def ahead() -> Iterator[Item]:
        coming = deque(pool.submit(next, items, None) for _ in range(_AHEAD))
        while (item := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, items, None))
            yield item

    try:
        yield ahead()
    finally:
        pool.shutdown(cancel_futures=True)
        sys.setswitchinterval(usual)
