"""This module defines the named scenarios that can be simulated, and checks the user's changes to them."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from .. import limits
from ..errors import InputError, unknown

_STABLE = "stable:"
"""The prefix of `Scenario.impulses` for alpha-stable noise. The exponent alpha follows it."""
_LEAST_ALPHA = 0.1
"""The least exponent of alpha-stable noise that is allowed. Below it, the draws can overflow."""
_MAX_POLE = 0.9999
"""The largest pole of the inputs' or the noise's autoregression. At 1, they would have no stationary variance."""
_MAX_WALK = 1000
"""The largest `--walk`: the standard deviation of a true coefficient's random change per row. They start at about 1."""
_MAX_SNR_DB = 1000
"""The largest signal-to-noise ratio, of either sign, in decibels. It keeps the noise's variance in a float's range."""
_MAX_OUTLIER_VARIANCE = 1e300
"""The largest variance of the outliers, which keeps it in a float's range."""


@dataclass(frozen=True)
class Scenario:
    """The settings of a simulation of y = F x + outliers + noise. The defaults are those of the paper's dense-20db."""

    name: str
    """The scenario's key in `SCENARIOS`. It stays the same when other fields are overridden."""
    samples: int = 5500
    """The number of rows, N."""
    n_inputs: int = 20
    """The number of inputs, P."""
    n_outputs: int = 10
    """The number of outputs, L."""
    snr_db: float = 20.0
    """The unit power of an input over the largest eigenvalue of the Gaussian noise's covariance, in decibels.

    It is not relative to the outputs: at 20 dB, a single output's noise has the variance 0.01.
    The paper does not define its signal-to-noise ratio.
    """
    outlier_prob: float = 0.2
    """The probability that an entry of y has an outlier. Stable impulses do not use it."""
    outlier_var: float = 1e4
    """The variance of an outlier. Stable impulses do not use it."""
    ar_norm: float = 0.95
    """The largest singular value of A in the Gaussian noise v_n = A v_(n-1) + w_n. At 0 the noise is white."""
    sparsity: float | None = None
    """The share of the system's entries that are 1, the rest being 0. None gives standard normal entries."""
    input_rank: int | None = None
    """The dimension of a random subspace on which the inputs are projected. None leaves them at full rank."""
    change_at: tuple[int, ...] = ()
    """The rows, counted from 0, at which a new system is drawn."""
    forgetting: float = 1.0
    """The forgetting factor that the methods get by default on this scenario. It does not affect the data."""
    prior: str = "none"
    """The prior on the coefficients, such as "l1", for the methods that take one. It does not affect the data."""
    taps: bool = False
    """Whether the inputs are the last `n_inputs` values of one signal, the newest first."""
    input_pole: float = 0.0
    """The correlation of each input signal with its value in the row before."""
    impulses: str = "uniform"
    """The distribution of the impulsive noise: "uniform", "gaussian" or "stable:ALPHA"."""
    walk: float = 0.0
    """The standard deviation of the normal step that each coefficient takes in every row."""

    @property
    def stable_alpha(self) -> float | None:
        """The exponent of alpha-stable impulses, or None for the other kinds."""
        if not self.impulses.startswith(_STABLE):
            return None
        return float(self.impulses.removeprefix(_STABLE))


SCENARIOS = {
    scenario.name: scenario
    for scenario in (
        Scenario("dense-20db"),
        Scenario("dense-10db", snr_db=10.0, outlier_prob=0.1),
        Scenario("sparse", sparsity=0.1, prior="l1"),
        Scenario("nonstationary", change_at=(2500,), forgetting=0.97),
        Scenario("rank-deficient", sparsity=0.1, input_rank=14, prior="l1"),
        Scenario(
            "fir",
            n_inputs=32,
            n_outputs=1,
            taps=True,
            input_pole=0.9,
            impulses="gaussian",
            outlier_prob=0.05,
            ar_norm=0.0,
        ),
    )
}
"""The named scenarios, by name.

The first four are the paper's. The inputs of `rank-deficient` cannot identify its system, so only a prior can.
`fir` is the usual test of an adaptive filter: a delay line of one coloured signal, one output and white noise.
"""
PAPER_SCENARIOS = ("dense-20db", "dense-10db", "sparse", "nonstationary")
"""The names of the paper's scenarios, which `compare --paper` runs by default."""
ALL_SCENARIOS = (*PAPER_SCENARIOS, "rank-deficient")
"""The scenarios that `--scenario all` means without `--paper`. Scripts rely on this list, so do not add to it."""
SPARSE_IMPULSE_SETTINGS = ("outlier_prob", "outlier_var")
"""The fields of `Scenario` that apply to uniform and Gaussian outliers, but not to alpha-stable noise."""
OVERRIDES = tuple(field.name for field in fields(Scenario) if field.name not in ("name", "forgetting", "prior"))
"""The fields of `Scenario` that a user may override, by a flag or by a keyword of `simulate`."""


def find_scenario(name: str, **overrides: Any) -> Scenario:
    """Return the named scenario with its fields replaced by `overrides`. Raise InputError for a bad name or value.

    An override of None changes nothing. Unless they are overridden too, the scenario's own changes of system are
    dropped where they fall beyond the last row, and its input rank is scaled with the number of inputs.
    """
    if name not in SCENARIOS:
        raise unknown("scenario", str(name), SCENARIOS)
    given = {key: value for key, value in overrides.items() if value is not None}
    unknown_keys = given.keys() - set(OVERRIDES)
    if unknown_keys:
        raise unknown("override", next(iter(unknown_keys)), OVERRIDES)

    base = SCENARIOS[name]
    scenario = replace(base, **given)
    own_changes = [row for row in base.change_at if row < scenario.samples]
    changes = given.get("change_at", own_changes)
    if isinstance(changes, Integral):
        changes = [changes]
    scenario = replace(scenario, change_at=tuple(sorted(set(changes))))
    if base.input_rank and "input_rank" not in given:
        scaled_rank = base.input_rank * scenario.n_inputs // base.n_inputs
        scenario = replace(scenario, input_rank=max(1, scaled_rank))

    _check_sizes(scenario)
    _check_system(scenario)
    _check_inputs(scenario)
    _check_noise(scenario)
    _check_impulses(scenario, given)
    return scenario


def _require(name: str, value: Any, low: float, high: float, whole: bool = False) -> None:
    """Raise InputError unless the `value` of the flag `name` is a number from `low` to `high`, and whole if `whole`."""
    is_number = isinstance(value, Integral if whole else Real)
    if not is_number or not low <= value <= high:
        kind = "a whole number " if whole else ""
        raise InputError(f"--{name} must be {kind}from {low:,} to {high:,}, not {value}.")


def _check_sizes(scenario: Scenario) -> None:
    """Raise InputError if the number of rows, inputs, outputs or true coefficients is out of range."""
    _require("samples", scenario.samples, 1, limits.ROWS, whole=True)
    _require("n-inputs", scenario.n_inputs, 1, limits.REGRESSORS, whole=True)
    _require("n-outputs", scenario.n_outputs, 1, limits.OUTPUTS, whole=True)
    sizes = (len(scenario.change_at) + 1, scenario.n_inputs, scenario.n_outputs)
    limits.require("systems x inputs x outputs", math.prod(sizes), limits.CELLS)


def _check_system(scenario: Scenario) -> None:
    """Raise InputError if the sparsity, a row of a change, or the random walk's step is out of range."""
    if scenario.sparsity is not None and not 0 < scenario.sparsity <= 1:
        raise InputError(f"--sparsity must be above 0 and at most 1, not {scenario.sparsity}.")
    for row in scenario.change_at:
        _require("change-at", row, 1, scenario.samples - 1, whole=True)
    _require("walk", scenario.walk, 0, _MAX_WALK)


def _check_inputs(scenario: Scenario) -> None:
    """Raise InputError if the inputs' pole, taps or rank is not valid, or if both taps and a rank are asked for."""
    _require("input-pole", scenario.input_pole, -_MAX_POLE, _MAX_POLE)
    if scenario.taps not in (True, False):
        raise InputError(f"taps must be true or false, not {scenario.taps!r}.")
    if scenario.input_rank is None:
        return
    _require("input-rank", scenario.input_rank, 1, scenario.n_inputs, whole=True)
    if scenario.taps:
        raise InputError(
            f"{scenario.name} cannot have both --taps and --input-rank {scenario.input_rank}: "
            "the taps of one signal are not mixtures of several."
        )


def _check_noise(scenario: Scenario) -> None:
    """Raise InputError if the Gaussian noise's level or autoregression is out of range."""
    _require("snr-db", scenario.snr_db, -_MAX_SNR_DB, _MAX_SNR_DB)
    _require("ar-norm", scenario.ar_norm, 0, _MAX_POLE)


def _check_impulses(scenario: Scenario, given: dict[str, Any]) -> None:
    """Raise InputError if the impulses' kind, probability or variance is not valid.

    `given` holds the user's own overrides. With stable impulses, it may not set the probability or the variance.
    """
    _require("outlier-prob", scenario.outlier_prob, 0, 1)
    _require("outlier-var", scenario.outlier_var, 0, _MAX_OUTLIER_VARIANCE)
    if scenario.impulses in ("uniform", "gaussian"):
        return
    try:
        alpha = scenario.stable_alpha if isinstance(scenario.impulses, str) else None
    except ValueError:
        alpha = None
    if alpha is None:
        raise InputError(
            f"--impulses must be uniform, gaussian or stable:ALPHA, such as stable:1.5, not {scenario.impulses!r}."
        )
    _require("impulses stable:ALPHA", alpha, _LEAST_ALPHA, 2)
    for name in SPARSE_IMPULSE_SETTINGS:
        if name in given:
            raise InputError(
                f"--{name.replace('_', '-')} does not apply with --impulses {scenario.impulses}, which is in every "
                "entry and has the scale of the noise. Change ALPHA or --snr-db instead."
            )
