"""The running filter's part of the translation. Each table maps a section's entries to the fields that hold them."""

from typing import Any

import numpy as np

from ...arrays import WIDTH, padded, padded_zeros
from ...estimators.batch.geometry import Geometry
from ...estimators.batch.noise import Noise
from ...estimators.batch.window_fit import Centres
from ...estimators.methods import Method
from ...estimators.options import Options, parse_prior
from ...estimators.regressors import Layout
from ...estimators.stream import states
from ...estimators.stream.agenda import Novelty
from ...estimators.stream.autoregression import Autoregression
from ...estimators.stream.filter import Filter
from ...estimators.stream.ho_setup import PRIOR_KINDS, ho_settings, new_ho
from ...estimators.stream.memory_setup import new_memories
from ...estimators.stream.supervisor import Supervisor
from ...estimators.stream.tracker import Tracker
from ...kernels.updates.priors import PriorStep
from ...kernels.updates.separate_rls import get_factors, new_separate, set_factors
from ...kernels.updates.shared_rls import SharedRls, new_shared
from .schema import State, put

_FIELDS = {
    "regressors": {"scales": "scale", "axes": "directions", "axis_spreads": "spread", "all_zero": "zero"}
    | {"rounding": "tolerance"},
    "centres": {"regressors": "regressors", "outputs": "outputs"},
    "noise": {"sd": "deviation", "least_sd": "least", "correlation": "correlation", "outlier_share": "outlier_rate"}
    | {"outlier_size": "outlier_scale", "rows": "rows", "profile": "profile", "ties": "ties"},
    "past": {"inputs": "inputs", "outputs": "outputs", "repair_variances": "variances"}
    | {"lowest": "low", "highest": "high", "readings": "readings"},
    "cusum": {"value": "evidence", "drift": "allowance", "start": "onset", "enabled": "armed", "faulty": "held"}
    | {"unfitted": "unknown", "coefficients": "system"},
    "alarm": {"verdict_row": "due", "start": "onset", "coefficients": "system", "sd": "deviation"}
    | {"change_rows": "changes"},
    "refit": {"steady_from": "steady_since", "paid_from": "paid"},
    "review": {"value": "surprise", "drift": "expected"},
    "mixture": {"level": "variance", "calm_level": "calm_variance", "recent_level": "volatility"}
    | {"products": "moments", "tail_share": "tail_rate", "outlier_share": "outlier_rate"}
    | {"outlier_square": "outlier_scale", "weights": "counts", "last_residual": "previous", "offset": "offset"},
    "memories": {"blend": "blend", "coefficients": "systems", "squares": "errors", "shares": "shares"}
    | {"evidence": "evidence", "weights": "weights"},
    "ho": {"coefficients": "system", "carry": "carried", "rxx": "inputs", "rxy": "cross", "p": "direction"}
    | {"rxx_p": "image", "output_counts": "seen", "counters": "scalars"},
    "ho_step": {"w_norm": "mixing_norm", "varpi_margin": "margin", "varpi_epsilon": "epsilon", "carry_leak": "leak"}
    | {"least_age": "min_age"},
    "gls": {"whitening": "whitener", "output_units": "unit", "coefficients": "system", "gradient": "slope"}
    | {"prior": "anchor", "xx": "products", "ee": "residual_products", "ww": "weight_products", "rows": "count"}
    | {"last_row": "last", "waiting_rows": "pending"},
    "gls_noise": {"a": "transition", "q": "drive", "state": "mean", "state_cov": "covariance", "b": "carry"}
    | {"sums": "moments"},
    "gls_offset": {"coefficients": "correction", "share": "weight"},
}


def _put(state: State, **records: Any) -> None:
    for section, record in records.items():
        put(state, section, **{name: getattr(record, field) for name, field in _FIELDS[section].items()})


def _values(state: State, section: str) -> dict[str, Any]:
    """A section's entries, by their fields' names."""
    return {field: state[f"{section}/{name}"] for name, field in _FIELDS[section].items()}


def _fill(target: Any, value: Any) -> None:
    target[tuple(map(slice, value.shape))] = value


def _restore(state: State, **records: Any) -> None:
    """A kernel's named tuple keeps its padded arrays, which are filled. Any other record takes the entries."""
    for section, record in records.items():
        for field, value in _values(state, section).items():
            if isinstance(record, tuple):
                _fill(getattr(record, field), value)
            else:
                setattr(record, field, value)


def _records(supervisor: Supervisor) -> dict[str, Any]:
    """By section, the records that exist before a state is read into them."""
    model = supervisor.model
    records = {"past": model.lags, "cusum": model.watch, "alarm": supervisor.alarms, "refit": supervisor.agenda}
    records["review"] = model.watch
    if model.method.automatic:
        records["mixture"] = model.screener
    if model.memories is not None:
        records["memories"] = model.memories
    if model.method.hierarchical:
        records["ho"] = model.update
    if (gls := model.autoregression) is not None:
        records |= {"gls": gls, "gls_noise": gls.noise, "gls_offset": model.readout}
    return records


def put_tracker(state: State, tracker: Tracker) -> None:
    model, supervisor = tracker.model, tracker.supervisor
    _put(state, regressors=model.geometry, centres=model.centres, noise=model.noise, **_records(supervisor))
    put(
        state,
        "errors",
        sums=model.tallies.sums,
        autocorrelation=model.persistence,
        regressor_sums=model.tallies.weighted,
    )
    put(state, "past", repeats=model.ties.repeats, last_row=model.ties.last)
    if model.ridge.any():
        put(state, "ridge", penalties=model.ridge)
    agenda = supervisor.agenda
    put(state, "alarm", states=[each.value for each in supervisor.states])
    put(state, "refit", rows=supervisor.history.rows, novel_rows=agenda.novelty)
    put(state, "review", due_row=agenda.review, earliest_row=agenda.rested, pause=agenda.pause)
    (_put_ho if model.method.hierarchical else _put_rls)(state, model)


def tracker_from(state: State, method: Method, options: Options, layout: Layout) -> Tracker:
    geometry, noise = Geometry(**_values(state, "regressors")), Noise(**_values(state, "noise"))
    model = Filter(method, options, layout, geometry, noise, Centres(**_values(state, "centres")))
    _fill(model.tallies.sums, state["errors/sums"])
    _fill(model.tallies.weighted, state["errors/regressor_sums"])
    _fill(model.ties.repeats, state["past/repeats"])
    _fill(model.ties.last, state["past/last_row"])
    model.ridge = state.get("ridge/penalties", model.ridge)
    model.persistence = state["errors/autocorrelation"]
    (_restore_ho if method.hierarchical else _restore_rls)(state, model)
    if method.autoregressive:
        known = model.least_squares
        model.autoregression = Autoregression.start(
            geometry, noise.deviation, options.forgetting, known.system, known.per_output()
        )
    supervisor = Supervisor(model, state["samples"], "given/noise_cov" in state)
    _restore(state, **_records(supervisor))
    supervisor.history.rows = state["refit/rows"]
    supervisor.states = [
        states.State(name) for name, _ in zip(state["alarm/states"], range(layout.n_outputs), strict=True)
    ]
    agenda, novel_rows = supervisor.agenda, state["refit/novel_rows"]
    agenda.review, agenda.rested, agenda.pause = (
        state[f"review/{key}"] for key in ("due_row", "earliest_row", "pause")
    )
    agenda.novelty = Novelty(*novel_rows) if novel_rows else None
    return Tracker(supervisor)


def _put_rls(state: State, model: Filter) -> None:
    update, layout = model.update, model.layout
    if shared := isinstance(update, SharedRls):
        u, d = update.upper[np.triu_indices(layout.size, 1)][None], update.pivots[None]
    else:
        u, d = get_factors(update, layout.size, layout.n_outputs)
    put(state, "rls", coefficients=update.system, u=u, d=d, least_root=model.floor, shared=shared)
    if model.memories is not None:
        u, d = get_factors(short := model.memories.short, layout.size, WIDTH)
        put(state, "memories", u=u, d=d, least_root=short.floor)


def _restore_rls(state: State, model: Filter) -> None:
    size, n_outputs, model.floor = model.layout.size, model.layout.n_outputs, state["rls/least_root"]
    system, u, d, forgetting = state["rls/coefficients"], state["rls/u"], state["rls/d"], model.options.forgetting
    if state["rls/shared"]:
        model.update = new_shared(system, np.eye(size), model.floor, forgetting)
        model.update.upper[np.triu_indices(size, 1)], model.update.pivots[:size] = u[0], d[0]
    else:
        model.update = new_separate(system, np.eye(size)[None], model.floor, forgetting)
        set_factors(model.update, u, d)
    if model.memories is not None:
        model.memories = new_memories(size, n_outputs, state["memories/least_root"])
        set_factors(model.memories.short, state["memories/u"], state["memories/d"])


_HO_OPTIONAL = ("ho_basis/matrix", "ho_weight/matrix", "ho_prior/first", "ho_prior_bound/second")
"""Entries that are left out where the code holds an empty array."""


def _put_ho(state: State, model: Filter) -> None:
    update = model.update
    _put(state, ho_step=update.settings)
    arrays = (model.readout.basis, update.mixing, update.prior.first, update.prior.second)
    for entry, array in zip(_HO_OPTIONAL, arrays, strict=True):
        if array.size:
            section, name = entry.split("/")
            put(state, section, **{name: array})


def _restore_ho(state: State, model: Filter) -> None:
    basis, mixing, first, second = (
        padded(state[entry]) if entry in state else padded_zeros(0, 0) for entry in _HO_OPTIONAL
    )
    prior = PriorStep(PRIOR_KINDS[parse_prior(model.options.prior).kind], first, second)
    settings = ho_settings(model.options, **_values(state, "ho_step"))
    model.update = new_ho(model.layout.size, model.layout.n_outputs, mixing, prior, settings)
    model.readout = model.readout._replace(basis=basis)
