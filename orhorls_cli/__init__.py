"""Learn a linear system one sample at a time, through outliers and coloured noise."""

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
_HOMES = {
    "Estimator": ".api",
    "cancel": ".pipeline.cancel.api",
    "clean": ".pipeline.clean.api",
    "identify": ".pipeline.identify.api",
    "simulate": ".experiments.simulator",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command starts quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)
