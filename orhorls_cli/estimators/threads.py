"""This module limits the linear algebra libraries (BLAS) to one thread during batch work.

The matrices of a batch fit are too small to gain from threads, and its results must not depend, by a single bit, on
how many threads the machine has free.
"""

import functools
import sys
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _blas_controller(scipy_loaded: bool) -> Any:
    """Return a threadpoolctl controller of the BLAS libraries that are loaded.

    Finding the libraries is slow, so the result is cached. `scipy_loaded` serves only as the cache's key: SciPy brings
    a BLAS of its own, so the search is made once more after SciPy has been imported.
    """
    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread, and return a context manager that lifts the limit when its `with` block ends."""
    scipy_loaded = "scipy.linalg" in sys.modules
    return _blas_controller(scipy_loaded).limit(limits=1)
