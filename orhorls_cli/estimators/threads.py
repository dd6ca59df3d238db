"""One BLAS thread for batch work: its matrices are small, and its bits must not depend on the machine's load."""

import functools
import sys
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller(scipy_loaded: bool) -> Any:
    """Finding the libraries is slow, so it is done again only once SciPy has brought its own."""
    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[Any]:
    return _controller("scipy.linalg" in sys.modules).limit(limits=1)
