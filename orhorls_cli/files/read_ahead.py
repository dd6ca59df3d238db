"""This module reads the next blocks of a file on a second thread, while the main thread works on the current one."""

import contextlib
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
_ITEMS_AHEAD = 3
"""The reading thread fetches at most this many items before the main thread asks for them."""
_SWITCH_INTERVAL_SECONDS = 5e-4
"""Python's thread switch interval while a file is read ahead.

The reading thread needs the global interpreter lock briefly but often. With Python's default interval, it would wait
ten times as long for each turn.
"""


@contextlib.contextmanager
def read_ahead(items: Iterator[Item]) -> Iterator[Iterator[Item]]:
    """Provide an iterator over `items`, none of which may be None, that fetches them in advance on a second thread.

    An exception from `items` is raised only after the items before it have been yielded. When the `with` block ends,
    the thread has stopped, so the file that it was reading can be closed.
    """
    pool = ThreadPoolExecutor(1)
    previous_interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL_SECONDS)

    def prefetched() -> Iterator[Item]:
        futures = deque(pool.submit(next, items, None) for _ in range(_ITEMS_AHEAD))
        while True:
            item = futures.popleft().result()
            if item is None:
                return
            futures.append(pool.submit(next, items, None))
            yield item

    try:
        yield prefetched()
    finally:
        pool.shutdown(cancel_futures=True)
        sys.setswitchinterval(previous_interval)
