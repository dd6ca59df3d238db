"""What a state file holds: every entry's name and shape. docs/state.md says what each one means.

These names are the format. They are not those of the code, which `translation` maps them to. Arrays hold
no padding and no scratch space, and what can be derived from other entries is left out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

State = dict[str, Any]
"""Entries by their full names, such as "noise/deviation"."""

SECTIONS: dict[str, dict[str, str | None]] = {
    "": dict.fromkeys(("method", "options", "samples", "inputs", "outputs", "input_names", "output_names")),
    "origin": dict.fromkeys(("x", "y", "two_files", "rate")),
    "complex": dict.fromkeys(("inputs", "outputs")),
    "given": {"noise_cov": "n n"},
    "warm_up": {"rows": "n I+L", "first_row": None, "next_attempt": None},
    "regressors": {"scales": "P", "axes": "P P", "axis_spreads": "n", "all_zero": "P", "rounding": None},
    "ridge": {"penalties": "P"},
    "centres": {"regressors": "P", "outputs": "L"},
    "noise": {"sd": "L", "least_sd": "L", "correlation": "L L", "outlier_share": "L", "outlier_size": "L"}
    | {"rows": None, "profile": "4 L", "ties": "3 L"},
    "past": {"inputs": "D I", "outputs": "K L", "repair_variances": "K L", "lowest": "L", "highest": "L"}
    | {"readings": "K L", "repeats": "L", "last_row": "n"},
    "cusum": {"value": "L", "drift": "L", "start": "L", "enabled": "L", "faulty": "L", "unfitted": "L"}
    | {"coefficients": "P L"},
    "alarm": {"states": None, "verdict_row": "L", "start": "L", "coefficients": "P L", "sd": "L", "change_rows": None},
    "refit": {"rows": "n I+L", "novel_rows": None, "steady_from": None, "paid_from": None},
    "review": {"value": "L", "drift": "L", "due_row": None, "earliest_row": None, "pause": None},
    "errors": {"sums": "5 L", "autocorrelation": "P", "regressor_sums": "n P L"},
    "mixture": {"level": "L", "calm_level": "L", "recent_level": "L", "products": "L L", "tail_share": "L"}
    | {"outlier_share": "L", "outlier_square": "L", "weights": "3 L", "last_residual": "L", "offset": "L"},
    "rls": {"coefficients": "P L", "u": "n T", "d": "n P", "least_root": "P P", "shared": None},
    "memories": {"blend": "P L", "coefficients": "4 P L", "u": "4 T", "d": "4 P", "least_root": "P P"}
    | {"squares": "5 L", "shares": "5 L", "evidence": "L", "weights": "5 L"},
    "ho": {"coefficients": "P L", "carry": "P L", "rxx": "P P", "rxy": "P L", "p": "P", "rxx_p": "P"}
    | {"output_counts": "L", "counters": "3"},
    "ho_step": {"w_norm": None, "varpi_margin": None, "varpi_epsilon": None, "carry_leak": None, "least_age": None},
    "ho_basis": {"matrix": "P P"},
    "ho_weight": {"matrix": "L L"},
    "ho_prior": {"first": "P L"},
    "ho_prior_bound": {"second": "P L"},
    "gls": {"whitening": "P P", "output_units": "L", "coefficients": "P L", "gradient": "P L", "prior": "L P P"}
    | {"xx": "2 P P", "ee": "2 L L", "ww": "2 L L", "rows": None, "last_row": "P+L+L", "waiting_rows": "n P+L+L"},
    "gls_noise": {"a": "L L", "q": "L L", "state": "L", "state_cov": "L L", "b": "L L", "sums": "3 L L"},
    "gls_offset": {"coefficients": "P L", "share": "1"},
}
"""Each section is there whole or not at all. None marks a JSON value. In a shape, I is the number of inputs, L of
outputs, P of regressors, K of output lags and D of input rows that are kept; T is P (P - 1) / 2, and n is free."""


def full_name(section: str, name: str) -> str:
    return f"{section}/{name}" if section else name


SHAPES = {full_name(section, name): shape for section, names in SECTIONS.items() for name, shape in names.items()}


def shape_of(name: str, state: Mapping[str, Any]) -> tuple[int | None, ...]:
    """The shape that an array must have, given the state's sizes and options. None is any length."""
    options, inputs, outputs = state["options"], state["inputs"] or 0, state["outputs"] or 0
    size = inputs * (options["x_lags"] + 1) + outputs * options["y_lags"] + options["intercept"]
    sizes = {"I": inputs, "L": outputs, "P": size, "K": options["y_lags"], "T": size * (size - 1) // 2}
    sizes["D"] = options["delay"] + options["x_lags"] + 1
    return tuple(
        None if axis == "n" else sum(sizes[term] if term in sizes else int(term) for term in axis.split("+"))
        for axis in (SHAPES[name] or "").split()
    )


def put(state: State, section: str, /, **values: Any) -> None:
    """Add entries, cutting any padding off their arrays."""
    for short, value in values.items():
        name = full_name(section, short)
        if SHAPES[name] is None:
            state[name] = value.item() if isinstance(value, np.generic) else value
        else:
            state[name] = value[tuple(map(slice, shape_of(name, state)))]


def has(state: State, section: str) -> bool:
    return any(full_name(section, name) in state for name in SECTIONS[section])


def check(state: State) -> None:
    """Raise ValueError unless the state fits the schema. Kernels check no bounds, so this must come first."""
    expected = {
        full_name(section, name) for section, names in SECTIONS.items() if has(state, section) for name in names
    }
    if odd := expected ^ state.keys():
        raise ValueError(f"the entry {min(odd)} is missing or unknown")
    for name in (name for name in state if SHAPES[name] is not None):
        found, shape = np.shape(state[name]), shape_of(name, state)
        if len(found) != len(shape) or any(want not in (None, got) for want, got in zip(shape, found, strict=True)):
            raise ValueError(f"the entry {name} has the shape {found}")
