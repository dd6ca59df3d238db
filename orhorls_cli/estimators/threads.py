"""One BLAS thread for batch work: its matrices are small, and its bits must not depend on the machine's load."""

import functools
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1)
