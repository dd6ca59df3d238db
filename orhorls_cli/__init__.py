"""Learn a linear system one sample at a time, through outliers and coloured noise.

The package exports `Estimator`, `clean`, `identify`, `cancel` and `simulate`. Each is imported on first use, so that
the `orhorls` command starts without loading NumPy or Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .version import __version__

if TYPE_CHECKING:
    from .api import Estimator
    from .experiments.simulator import simulate
    from .pipeline.cancel.api import cancel
    from .pipeline.clean.api import clean
    from .pipeline.identify.api import identify

__all__ = ["Estimator", "__version__", "cancel", "clean", "identify", "simulate"]

_DEFINING_MODULES = {
    "Estimator": ".api",
    "cancel": ".pipeline.cancel.api",
    "clean": ".pipeline.clean.api",
    "identify": ".pipeline.identify.api",
    "simulate": ".experiments.simulator",
}
"""Maps each lazily exported name to the module that defines it, relative to this package."""


def __getattr__(name: str) -> Any:
    """Import and return an exported class or function on first use (PEP 562), so that the command starts quickly."""
    if name not in _DEFINING_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(_DEFINING_MODULES[name], __name__)
    return getattr(module, name)
