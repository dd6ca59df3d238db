"""The simulated scenarios: the paper's four, and one whose inputs cannot identify the system."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any

from .. import limits
from ..errors import InputError, unknown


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


SCENARIOS = {
    scenario.name: scenario
    for scenario in (
        Scenario("dense-20db"),
        Scenario("dense-10db", snr_db=10.0, outlier_prob=0.1),
        Scenario("sparse", sparsity=0.1, prior="l1"),
        Scenario("nonstationary", change_at=(2500,), forgetting=0.97),
        Scenario("rank-deficient", sparsity=0.1, input_rank=14, prior="l1"),
    )
}
PAPER_SCENARIOS = ("dense-20db", "dense-10db", "sparse", "nonstationary")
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
    _check(scenario)
    return scenario


def _check(scenario: Scenario) -> None:
    def require(name: str, value: Any, low: float, high: float, whole: bool = False) -> None:
        if not low <= value <= high or (whole and not isinstance(value, Integral)):
            kind = "a whole number " if whole else ""
            raise InputError(f"--{name} must be {kind}from {low:,} to {high:,}, not {value}.")

    require("samples", scenario.samples, 1, limits.ROWS, whole=True)
    require("n-inputs", scenario.n_inputs, 1, limits.REGRESSORS, whole=True)
    require("n-outputs", scenario.n_outputs, 1, limits.OUTPUTS, whole=True)
    require("snr-db", scenario.snr_db, -1000, 1000)
    require("outlier-prob", scenario.outlier_prob, 0, 1)
    require("outlier-var", scenario.outlier_var, 0, 1e300)
    require("ar-norm", scenario.ar_norm, 0, 0.9999)
    if scenario.sparsity is not None and not 0 < scenario.sparsity <= 1:
        raise InputError(f"--sparsity must be above 0 and at most 1, not {scenario.sparsity}.")
    if scenario.input_rank is not None:
        require("input-rank", scenario.input_rank, 1, scenario.n_inputs, whole=True)
    for row in scenario.change_at:
        require("change-at", row, 1, scenario.samples - 1, whole=True)
    sizes = (len(scenario.change_at) + 1, scenario.n_inputs, scenario.n_outputs)
    limits.require("systems x inputs x outputs", math.prod(sizes), limits.CELLS)
