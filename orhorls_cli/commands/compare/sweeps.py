"""This module reads `--sweep FLAG=A,B,C`, which repeats a comparison for each value, and lists the combinations."""

import contextlib
import itertools
import math
import typing
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, unknown
from ...estimators.options import AUTO, NAMES, Options, flag, flag_as_key
from ...experiments.entry_syntax import parse_value, rejoin_values
from ...experiments.results import format_flag_value, format_settings
from ...experiments.scenarios import OVERRIDES, Scenario

MAX_POINTS = 1000
"""The most combinations of values that the `--sweep` flags of one command may have."""
RECORD_KEYS = (
    *("scenario", "scenario_label", "method", "trials", "failed", "failure", "ranked_by", "parameters", "compiled"),
    *("nrmse", "nrmse_std", "oracle_ratio", "recovery_samples", "unrecovered", "validation", "chosen_flags"),
    *("prediction_rmse", "own_prediction_rmse", "reduction_db", "seconds_per_sample", "seconds_per_sample_std"),
)
"""The columns of `compare`'s results. A flag that `--sweep` varies adds a column, so it may not have such a name."""
_MAY_BE_AUTO = ("forgetting", "ridge")
"""The options whose value is either a number or the word "auto"."""
_SWITCH_WORDS = {
    **dict.fromkeys(("true", "on", "yes", "1"), True),
    **dict.fromkeys(("false", "off", "no", "0"), False),
}
"""The words that may stand for the value of an on/off flag in `--sweep`, in lower case."""


@dataclass(frozen=True)
class Sweep:
    """One command-line flag and the values that it takes in turn, as given by `--sweep snr-db=0,10,20`."""

    field: str
    """The name of the flag's field in `Scenario` or in `Options`, or of a parameter of a method's constructor."""
    values: tuple[Any, ...]
    """The values, in the order in which they were typed."""

    @property
    def key(self) -> str:
        """The name of the flag's column in the results, which has underscores for hyphens, as in `snr_db`."""
        return flag_as_key(self.field)

    @property
    def changes_scenario(self) -> bool:
        """Whether the flag changes the simulated data, and not the methods."""
        return self.field in OVERRIDES


@dataclass(frozen=True)
class SweepPoint:
    """One combination of values, with one value of each command-line flag that `--sweep` varies."""

    swept: dict[str, Any]
    """All of the values, by the names of their columns in the results."""
    overrides: dict[str, Any]
    """The values that change the simulated data, by the names of their fields in `Scenario`."""
    options: dict[str, Any]
    """The values that go to the methods, by the names of their options or settings."""


def sweepable_fields() -> dict[str, str]:
    """Return the field of `Scenario` or `Options` that each flag sets, by the flag's name without leading dashes."""
    return {flag(field).removeprefix("--"): field for field in (*OVERRIDES, *NAMES)}


def _value_type(field: str) -> type:
    """Return bool, int, float or str: the type of one value of this field of `Scenario` or `Options`.

    It is read from the field's annotation. For a tuple, it is the type of an item.
    """
    owner = Scenario if field in OVERRIDES else Options
    annotation = typing.get_type_hints(owner)[field]
    members = typing.get_args(annotation) or (annotation,)
    for kind in (bool, int, float):
        if kind in members:
            return kind
    return str


def _read_value(field: str, text: str) -> Any:
    """Return one swept value's `text` as the type of `field`, or raise InputError. Its range is not checked here.

    A field of `Scenario` (in `OVERRIDES`) or of `Options` (in `NAMES`) has a declared type. Any other field is a
    constructor parameter of a user's filter class or a baseline (a bundled NumPy reference filter), and its type is
    guessed from the text.
    """
    if field not in (*OVERRIDES, *NAMES):
        return parse_value(text)
    if field in _MAY_BE_AUTO and text == AUTO:
        return AUTO
    kind = _value_type(field)
    try:
        return _SWITCH_WORDS[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        if field in _MAY_BE_AUTO:
            wanted += " or auto"
        raise InputError(f"--sweep: each value of {flag(field)} must be {wanted}, not '{text}'.") from None


def _read_sweep(text: str, settings: Collection[str]) -> Sweep:
    """Return the sweep that `text`, such as "snr-db=0,10,20", describes. Raise InputError if it is malformed.

    `settings` names the constructor parameters of the user's filter classes and of the baselines (bundled NumPy
    reference filters), which can be swept like flags.
    """
    name, equals_sign, listed = text.partition("=")
    if not equals_sign:
        raise InputError(f"--sweep {text}: write FLAG=A,B,C, such as snr-db=0,10,20.")

    name = name.strip().removeprefix("--").replace("_", "-")
    class_fields = {setting.replace("_", "-"): setting for setting in settings}
    fields = class_fields | sweepable_fields()
    if name not in fields:
        raise unknown("flag to --sweep", name, fields)
    if fields[name] in RECORD_KEYS:
        raise InputError(f"--sweep {name}: the results have a column of that name already. Rename the setting.")

    texts = rejoin_values([piece.strip() for piece in listed.split(",")])
    if "" in texts:
        raise InputError(f"--sweep {text} has an empty value.")
    if len(texts) > MAX_POINTS:
        raise InputError(f"--sweep {name} has {len(texts):,} values, which is over the limit of {MAX_POINTS:,}.")

    values = [_read_value(fields[name], each) for each in texts]
    for position, value in enumerate(values):
        if value in values[:position]:
            raise InputError(f"--sweep {name} has the value {format_flag_value(value)} twice.")
    return Sweep(fields[name], tuple(values))


def read_sweeps(texts: Sequence[str], given: Collection[str], settings: Collection[str] = ()) -> list[Sweep]:
    """Return a flag and its values for each of the `texts` that were given to `--sweep`, such as "snr-db=0,10,20".

    `given` names the fields that other flags have set, which may not be swept too. `settings` names the constructor
    parameters of the user's filter classes and of the baselines (bundled NumPy reference filters). Raise InputError if
    a flag is swept twice, or the values have over `MAX_POINTS` combinations.
    """
    sweeps = [_read_sweep(text, settings) for text in texts]
    fields = [sweep.field for sweep in sweeps]
    for field in fields:
        if field in given:
            raise InputError(f"{flag(field)} is both given and swept. Leave it out, or add its value to --sweep.")
        if fields.count(field) > 1:
            raise InputError(f"{flag(field)} is swept twice. Put all of its values in one --sweep.")

    count = math.prod(len(sweep.values) for sweep in sweeps)
    if count > MAX_POINTS:
        raise InputError(f"--sweep makes a grid of {count:,} points, which is over the limit of {MAX_POINTS:,}.")
    return sweeps


def _point(sweeps: Sequence[Sweep], values: Sequence[Any]) -> SweepPoint:
    """Return the point at which each of the `sweeps` has the corresponding one of the `values`."""
    point = SweepPoint(swept={}, overrides={}, options={})
    for sweep, value in zip(sweeps, values, strict=True):
        point.swept[sweep.key] = value
        if sweep.changes_scenario:
            point.overrides[sweep.field] = value
        elif sweep.field == "precondition":
            point.options[sweep.field] = not value  # The value is that of --literal, which means the opposite.
        else:
            point.options[sweep.field] = value
    return point


def grid(sweeps: Sequence[Sweep]) -> list[SweepPoint]:
    """Return every combination of the sweeps' values, the last changing fastest. No sweep gives one empty point."""
    combinations = itertools.product(*(sweep.values for sweep in sweeps))
    return [_point(sweeps, values) for values in combinations]


@contextlib.contextmanager
def naming_point(swept: dict[str, Any]) -> Iterator[None]:
    """Within the `with` block, put the `swept` values, if there are any, before the message of an InputError.

    `swept` holds the current value of each flag that `--sweep` varies, such as {"snr_db": 10.0}.
    """
    try:
        yield
    except InputError as error:
        if not swept:
            raise
        raise InputError(f"at {format_settings(swept)} of --sweep: {error}") from error
