"""`--sweep FLAG=A,B,C`: reading it, and the points of the grid that several make."""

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
from ...experiments.scenarios import OVERRIDES, Scenario
from ...experiments.standings import spelt, spelt_settings

MAX_POINTS = 1000
RECORD_KEYS = (
    *("scenario", "scenario_label", "method", "trials", "failed", "failure", "ranked_by", "parameters", "compiled"),
    *("nrmse", "nrmse_std", "oracle_ratio", "recovery_samples", "unrecovered", "validation", "chosen_flags"),
    *("prediction_rmse", "own_prediction_rmse", "reduction_db", "seconds_per_sample", "seconds_per_sample_std"),
)
"""The names in a row of the results, beside which a swept value is put."""
_MAY_BE_AUTO = ("forgetting", "ridge")
_SWITCH_WORDS = {
    **dict.fromkeys(("true", "on", "yes", "1"), True),
    **dict.fromkeys(("false", "off", "no", "0"), False),
}


@dataclass(frozen=True)
class Sweep:
    """One flag, and the values that it takes in turn."""

    field: str
    """Its name in `Scenario`, in `Options`, or among the settings of a plain class."""
    values: tuple[Any, ...]

    @property
    def key(self) -> str:
        """Its name in the results: that of the flag, with underscores."""
        return flag_as_key(self.field)

    @property
    def changes_scenario(self) -> bool:
        return self.field in OVERRIDES


@dataclass(frozen=True)
class Point:
    """One value of each swept flag."""

    swept: dict[str, Any]
    """By their names in the results."""
    overrides: dict[str, Any]
    """Those that change the scenario, by their names in `Scenario`."""
    options: dict[str, Any]
    """Those that go to the methods, by their names in `Options`."""


def sweepable_fields() -> dict[str, str]:
    """The field that each flag sets, by the flag's name without its leading dashes."""
    return {flag(field).removeprefix("--"): field for field in (*OVERRIDES, *NAMES)}


def _value_type(field: str) -> type:
    """bool, int, float or str, from the field's annotation. Of a tuple it is the type of an item."""
    owner = Scenario if field in OVERRIDES else Options
    annotation = typing.get_type_hints(owner)[field]
    members = typing.get_args(annotation) or (annotation,)
    return next((kind for kind in (bool, int, float) if kind in members), str)


def _read_value(field: str, text: str) -> Any:
    """The value, with the field's type. Its range is checked later, with the rest of its point."""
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
    name, equals_sign, listed = text.partition("=")
    if not equals_sign:
        raise InputError(f"--sweep {text}: write FLAG=A,B,C, such as snr-db=0,10,20.")

    name = name.strip().removeprefix("--").replace("_", "-")
    fields = {setting.replace("_", "-"): setting for setting in settings} | sweepable_fields()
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
            raise InputError(f"--sweep {name} has the value {spelt(value)} twice.")
    return Sweep(fields[name], tuple(values))


def read_sweeps(texts: Sequence[str], given: Collection[str], settings: Collection[str] = ()) -> list[Sweep]:
    """The sweeps, from the values of `--sweep`.

    `given` names the fields that other flags have set, and `settings` those of the contest's plain classes.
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


def _point(sweeps: Sequence[Sweep], values: Sequence[Any]) -> Point:
    point = Point(swept={}, overrides={}, options={})
    for sweep, value in zip(sweeps, values, strict=True):
        point.swept[sweep.key] = value
        if sweep.changes_scenario:
            point.overrides[sweep.field] = value
        elif sweep.field == "precondition":
            point.options[sweep.field] = not value  # its flag is --literal, the opposite
        else:
            point.options[sweep.field] = value
    return point


def grid(sweeps: Sequence[Sweep]) -> list[Point]:
    """Every combination of values, with the last sweep changing fastest. No sweep gives one empty point."""
    combinations = itertools.product(*(sweep.values for sweep in sweeps))
    return [_point(sweeps, values) for values in combinations]


@contextlib.contextmanager
def naming_point(swept: dict[str, Any]) -> Iterator[None]:
    """Add the point of the sweep, if there is one, to any complaint of bad input."""
    try:
        yield
    except InputError as error:
        if not swept:
            raise
        raise InputError(f"at {spelt_settings(swept)} of --sweep: {error}") from error
