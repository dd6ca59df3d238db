"""The simulated scenarios: the paper's four, one whose inputs cannot identify the system, and an FIR filter."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from .. import limits
from ..errors import InputError, unknown

_STABLE = "stable:"
_LEAST_ALPHA = 0.1
"""Below this, stable draws can overflow."""


@dataclass(frozen=True)
class Scenario:
    name: str
    samples: int = 5500
    n_inputs: int = 20
    n_outputs: int = 10
    snr_db: float = 20.0
    outlier_prob: float = 0.2
    outlier_var: float = 1e4
    ar_norm: float = 0.95
    sparsity: float | None = None
    """The share of the system's entries that are 1, the rest being 0. None gives normal entries."""
    input_rank: int | None = None
    change_at: tuple[int, ...] = ()
    forgetting: float = 1.0
    prior: str = "none"
    taps: bool = False
    """Whether the inputs are the last `n_inputs` values of one signal."""
    input_pole: float = 0.0
    """The correlation of each input signal with its value in the row before."""
    impulses: str = "uniform"
    """uniform, gaussian or stable:ALPHA."""
    walk: float = 0.0
    """The deviation of the normal step that each coefficient takes in every row."""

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
PAPER_SCENARIOS = ("dense-20db", "dense-10db", "sparse", "nonstationary")
ALL_SCENARIOS = (*PAPER_SCENARIOS, "rank-deficient")
"""What `--scenario all` means without `--paper`. Scripts rely on it, so it does not grow."""
SPARSE_IMPULSE_SETTINGS = ("outlier_prob", "outlier_var")
"""The fields that stable impulses have no use for."""
OVERRIDES = tuple(field.name for field in fields(Scenario) if field.name not in ("name", "forgetting", "prior"))


def find_scenario(name: str, **overrides: Any) -> Scenario:
    """The named scenario with its overrides, checked. An override of None changes nothing."""
    if name not in SCENARIOS:
        raise unknown("scenario", str(name), SCENARIOS)
    given = {key: value for key, value in overrides.items() if value is not None}
    for key in given.keys() - set(OVERRIDES):
        raise unknown("override", key, OVERRIDES)
    base = SCENARIOS[name]
    scenario = replace(base, **given)
    changes = given.get("change_at", [row for row in base.change_at if row < scenario.samples])
    changes = [changes] if isinstance(changes, Integral) else changes
    scenario = replace(scenario, change_at=tuple(sorted(set(changes))))
    if base.input_rank and "input_rank" not in given:
        scenario = replace(scenario, input_rank=max(1, base.input_rank * scenario.n_inputs // base.n_inputs))
    _check_sizes(scenario)
    _check_system(scenario)
    _check_inputs(scenario)
    _check_noise(scenario)
    _check_impulses(scenario, given)
    return scenario


def _require(name: str, value: Any, low: float, high: float, whole: bool = False) -> None:
    """Refuse a value of the flag `name` that is no number, or is out of its range."""
    is_number = isinstance(value, Integral if whole else Real)
    if not is_number or not low <= value <= high:
        kind = "a whole number " if whole else ""
        raise InputError(f"--{name} must be {kind}from {low:,} to {high:,}, not {value}.")


def _check_sizes(scenario: Scenario) -> None:
    _require("samples", scenario.samples, 1, limits.ROWS, whole=True)
    _require("n-inputs", scenario.n_inputs, 1, limits.REGRESSORS, whole=True)
    _require("n-outputs", scenario.n_outputs, 1, limits.OUTPUTS, whole=True)
    sizes = (len(scenario.change_at) + 1, scenario.n_inputs, scenario.n_outputs)
    limits.require("systems x inputs x outputs", math.prod(sizes), limits.CELLS)


def _check_system(scenario: Scenario) -> None:
    if scenario.sparsity is not None and not 0 < scenario.sparsity <= 1:
        raise InputError(f"--sparsity must be above 0 and at most 1, not {scenario.sparsity}.")
    for row in scenario.change_at:
        _require("change-at", row, 1, scenario.samples - 1, whole=True)
    _require("walk", scenario.walk, 0, 1000)


def _check_inputs(scenario: Scenario) -> None:
    _require("input-pole", scenario.input_pole, -0.9999, 0.9999)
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
    _require("snr-db", scenario.snr_db, -1000, 1000)
    _require("ar-norm", scenario.ar_norm, 0, 0.9999)


def _check_impulses(scenario: Scenario, given: dict[str, Any]) -> None:
    """`given` holds the overrides that the user asked for."""
    _require("outlier-prob", scenario.outlier_prob, 0, 1)
    _require("outlier-var", scenario.outlier_var, 0, 1e300)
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
