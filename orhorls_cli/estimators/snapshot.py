"""An estimator's whole state as a tree of plain values and arrays, and back.

The class and field names here are part of the state file's format: changing one needs a new format
version and a migration in `files.state`.
"""

import dataclasses
import importlib
from typing import Any

import numpy as np

from ..arrays import aligned_zeros
from .estimator import Core
from .methods import METHODS

_FIELDS = ("options", "given_covariance", "layout", "tracker", "samples", "held", "held_from", "next_attempt")
_MODULES = (
    *(f"estimators.{name}" for name in ("autoregression", "changes", "frame", "methods", "model")),
    *(f"estimators.{name}" for name in ("options", "regressors", "robust_fit", "tracker")),
    *(f"kernels.{name}" for name in ("ho_rls", "kalman", "lags", "loop", "mixture", "penalised", "priors")),
    *(f"kernels.{name}" for name in ("row", "separate_rls", "shared_rls", "watch")),
    *(f"kernels.solvers.{method.solver}" for method in METHODS.values() if method.solver),
)


def _record_classes() -> dict[str, Any]:
    """The only classes that a state file can ask for."""
    modules = [importlib.import_module(f"..{name}", __package__) for name in _MODULES]
    return {
        name: value
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, type)
        and value.__module__ == module.__name__
        and (dataclasses.is_dataclass(value) or hasattr(value, "_fields"))
    }


def _flatten(value: Any) -> Any:
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {"class": type(value).__name__} | {name: _flatten(getattr(value, name)) for name in names}
    if isinstance(value, list):
        return [_flatten(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(value: Any, classes: dict[str, Any]) -> Any:
    if isinstance(value, dict):
        return classes[value["class"]](
            **{key: _rebuild(item, classes) for key, item in value.items() if key != "class"}
        )
    if isinstance(value, list):
        return [_rebuild(item, classes) for item in value]
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        aligned = aligned_zeros(*value.shape)
        aligned[...] = value
        return aligned
    return value


def take(core: Core) -> dict[str, Any]:
    if len(core.held) > 1:
        core.held = [np.vstack(core.held)]
    return {"method": core.method} | {name: _flatten(getattr(core, name)) for name in _FIELDS}


def restore(core: Core, tree: dict[str, Any]) -> None:
    """Put a snapshot into a new estimator of the same method."""
    classes = _record_classes()
    for name in _FIELDS:
        setattr(core, name, _rebuild(tree[name], classes))
