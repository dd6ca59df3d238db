"""This module converts the state files of older format versions to the entries of `schema.py`.

- Version 1 is a nested tree of the classes and fields that the code of that release had, with padded arrays. The
  quoted field names in this module belong to that format, and must never follow a rename in the code.
- Version 2 has flat entries, but a few of them differ from the schema's.
- Version 3 needs no conversion. The sections "origin" and "complex", which came with version 4, are optional.

An entry that an old version lacks gets the value under which the filter goes on as it would have in that version.

A state from before `--ridge` existed has no such option, and goes on as with `--ridge 0`.
"""

from typing import Any

import numpy as np

from .schema import StateEntries, put

_Record = dict[str, Any]
"""One object of a version 1 state file: an instance's fields by name, with the name of its class under "class"."""
_VERSION_1_LANES = 4
"""Version 1 state files interleave the outputs' information matrices in groups of this many, for SIMD vectors."""
_INITIAL_REVIEW_PAUSE = 30.0
"""The pause, in rows, between reviews that a filter from a version 1 file starts with, as a new filter does.

A review is a refit of the latest rows after unexpectedly many outliers.
"""


def migrated(version: int, tree: dict[str, Any]) -> StateEntries:
    """Return a saved estimator's values under their present names, from the contents `tree` of a file of `version`.

    The result may be `tree` itself, changed in place.
    """
    state = _version_1_as_version_2(tree) if version == 1 else tree
    has_running_filter = "refit/rows" in state
    if version <= 2 and has_running_filter:
        _upgrade_version_2(state)
    return state


def _upgrade_version_2(state: StateEntries) -> None:
    """Convert the saved values of a running filter from file format version 2 to the present format, in place.

    Version 2 marked an absent row by -1 or infinity, and not by null. It did not limit how often the latest rows are
    refitted in a batch. Nor did it store each output's state, which is derived here: "unfitted" (too few values for a
    fit), "faulty" (not learnt from), "alarmed" (a run of large residuals awaits examination) or "steady".
    """
    novel_from = state.pop("refit/novel_from")
    novel_until = state.pop("refit/novel_until")
    novel_rows = [novel_from, novel_until] if novel_from >= 0 else None
    put(state, "refit", novel_rows=novel_rows, paid_from=0)

    due_row, earliest_row, pause = state.pop("review/schedule").tolist()
    due_row = int(due_row) if due_row < np.inf else None
    put(state, "review", due_row=due_row, earliest_row=int(earliest_row), pause=int(pause))

    is_unfitted = state["cusum/unfitted"] > 0
    is_faulty = state["cusum/faulty"] > 0
    awaits_verdict = state["alarm/verdict_row"] < np.inf
    states = np.select([is_unfitted, is_faulty, awaits_verdict], ["unfitted", "faulty", "alarmed"], "steady")
    put(state, "alarm", states=states.tolist())


def _copy_fields(state: StateEntries, section: str, record: _Record, **fields: str) -> None:
    """Add fields of a version 1 `record` to `section` of `state`.

    For example, with the section "noise", `sd="deviation"` stores `record["deviation"]` as `state["noise/sd"]`.
    """
    put(state, section, **{name: record[field] for name, field in fields.items()})


def _version_1_as_version_2(tree: _Record) -> StateEntries:
    """Return the flat dictionary of a version 2 state file, from the nested `tree` of a version 1 file."""
    estimator = tree["estimator"]
    input_names, output_names = tree["columns"] or (None, None)
    layout = estimator["layout"] or {}
    tracker = estimator["tracker"]
    options = tracker["model"]["options"] if tracker else estimator["options"]

    state = StateEntries()
    put(
        state,
        "",
        method=estimator["method"],
        options={name: options[name] for name in options if name != "class"},
        samples=estimator["samples"],
        inputs=layout.get("n_inputs"),
        outputs=layout.get("n_outputs"),
        input_names=input_names,
        output_names=output_names,
    )
    if estimator["given_covariance"] is not None:
        put(state, "given", noise_cov=estimator["given_covariance"])
    if tracker:
        _copy_alarms(state, tracker)
        _copy_filter(state, tracker["model"])
        _add_entries_new_in_version_2(state)
    elif layout:
        no_rows = np.zeros((0, state["inputs"] + state["outputs"]))
        rows = np.vstack([no_rows, *estimator["held"]])
        put(state, "warm_up", rows=rows, first_row=estimator["held_from"], next_attempt=estimator["next_attempt"])
    return state


def _copy_alarms(state: StateEntries, tracker: _Record) -> None:
    """Add the alarms, their CUSUMs and the latest rows of a version 1 `tracker` to `state`, as version 2 has them.

    `tracker` is the running filter as a version 1 file saved it. An alarm is raised when an output's CUSUM of large
    residuals grows too high.
    """
    alarms = tracker["alarms"]
    detector = tracker["model"]["watch"]
    _copy_fields(state, "refit", tracker, rows="recent")
    # These two entries exist only in version 2, so `put`, which knows only the present schema, cannot add them.
    state["refit/novel_from"] = tracker["waiting_since"]
    state["refit/novel_until"] = tracker["waiting_until"]
    _copy_fields(state, "alarm", alarms, verdict_row="due", start="onset", coefficients="system")
    _copy_fields(state, "alarm", alarms, sd="deviation", change_rows="changes")
    _copy_fields(state, "cusum", detector, value="evidence", drift="allowance", start="onset", enabled="armed")
    _copy_fields(state, "cusum", detector, faulty="held", unfitted="unknown", coefficients="system")
    put(state, "past", last_row=detector["last"])


def _copy_filter(state: StateEntries, model: _Record) -> None:
    """Add a version 1 filter `model` to `state`: its regressor and noise statistics, past values and RLS recursion."""
    geometry = model["frame"]
    noise = model["noise"]
    lags = model["lags"]
    screener = model["cleaner"]
    _copy_fields(state, "regressors", geometry, scales="scale", axes="directions", axis_spreads="spread")
    _copy_fields(state, "regressors", geometry, all_zero="zero", rounding="tolerance")
    _copy_fields(state, "centres", lags, regressors="centre", outputs="output_centre")
    _copy_fields(state, "noise", noise, sd="deviation", least_sd="least", correlation="correlation", rows="rows")
    _copy_fields(state, "noise", noise, outlier_share="outlier_rate", outlier_size="outlier_scale")
    _copy_fields(state, "past", lags, inputs="inputs", outputs="outputs", repair_variances="variances")
    _copy_fields(state, "past", lags, lowest="low", highest="high")
    put(state, "errors", sums=model["extras"]["tallies"], autocorrelation=model["persistence"])

    if screener["class"] == "Mixture":
        _copy_mixture(state, screener)
    if model["update"]["class"] == "HoRls":
        _copy_ho(state, model)
    else:
        _copy_rls(state, model)
    if model["autoregression"]:
        _copy_gls(state, model["autoregression"], model["extras"])


def _copy_mixture(state: StateEntries, mixture: _Record) -> None:
    """Add the learnt noise model `mixture` of a version 1 file to `state`."""
    _copy_fields(
        state,
        "mixture",
        mixture,
        level="variance",
        calm_level="calm_variance",
        recent_level="volatility",
        products="moments",
        tail_share="tail_rate",
        outlier_share="outlier_rate",
        outlier_square="outlier_scale",
        weights="counts",
        last_residual="previous",
    )


def _copy_rls(state: StateEntries, model: _Record) -> None:
    """Add the RLS coefficients and information factors of the version 1 filter `model` to `state`, under "rls/"."""
    update = model["update"]
    n_regressors = len(model["persistence"])
    is_shared = update["class"] == "SharedRls"
    if is_shared:
        upper = update["upper"][np.triu_indices(n_regressors, 1)][None]
        pivots = update["pivots"][None]
    else:
        upper = _deinterleaved(update["upper"], state["outputs"])
        pivots = _deinterleaved(update["pivots"], state["outputs"])
    put(state, "rls", coefficients=update["system"], u=upper, d=pivots, least_root=model["floor"], shared=is_shared)


def _deinterleaved(groups: Any, n_outputs: int) -> Any:
    """Return one row for each output, from a version 1 array `groups` whose every row interleaves four outputs."""
    rows = []
    for output in range(n_outputs):
        group, lane = divmod(output, _VERSION_1_LANES)
        rows.append(groups[group, lane::_VERSION_1_LANES])
    return np.array(rows)


def _copy_ho(state: StateEntries, model: _Record) -> None:
    """Add the arrays and constants of HO-RLS (hierarchical-optimisation RLS) in the version 1 `model` to `state`.

    The basis, the weight matrix and the prior's arrays are left out if they are empty.
    """
    update = model["update"]
    _copy_fields(state, "ho", update, coefficients="system", carry="carried", rxx="inputs", rxy="cross")
    _copy_fields(state, "ho", update, p="direction", rxx_p="image", output_counts="seen", counters="scalars")
    settings = update["settings"]
    _copy_fields(state, "ho_step", settings, w_norm="mixing_norm", varpi_margin="margin", varpi_epsilon="epsilon")
    _copy_fields(state, "ho_step", settings, carry_leak="leak", least_age="min_age")

    basis = model["extras"]["basis"]
    prior = update["prior"]
    if basis.size:
        put(state, "ho_basis", matrix=basis)
    if update["mixing"].size:
        put(state, "ho_weight", matrix=update["mixing"])
    if prior["first"].size:
        put(state, "ho_prior", first=prior["first"])
    if prior["second"].size:
        put(state, "ho_prior_bound", second=prior["second"])


def _copy_gls(state: StateEntries, gls: _Record, extras: _Record) -> None:
    """Add the generalised least-squares fit `gls` of a version 1 file to `state`.

    `extras` holds the correction that this fit adds to the RLS coefficients.
    """
    _copy_fields(state, "gls", gls, whitening="whitener", output_units="unit", coefficients="system", gradient="slope")
    _copy_fields(state, "gls", gls, prior="anchor", xx="products", ee="residual_products", ww="weight_products")
    _copy_fields(state, "gls", gls, rows="count", last_row="last", waiting_rows="pending")
    kalman = gls["noise"]
    _copy_fields(state, "gls_noise", kalman, a="transition", q="drive", state_cov="covariance", b="carry")
    # Version 1 stacked the three matrices of sums one above the other, each with extra rows and columns for SIMD.
    padded_outputs = kalman["moments"].shape[1]
    put(state, "gls_noise", state=kalman["mean"], sums=kalman["moments"].reshape(3, -1, padded_outputs))
    put(state, "gls_offset", coefficients=extras["correction"], share=extras["fade"])


def _add_entries_new_in_version_2(state: StateEntries) -> None:
    """Add to `state` the entries of a running filter that version 1 lacked, with values that have no effect yet.

    The noise is the same at every signal level, no reading has repeated, and no review (a batch refit of the latest
    rows after unexpectedly many outliers) has been asked for or made.
    """
    from ...kernels.change_detection import (
        review_allowance,  # Imported late to keep the start-up quick: it loads Numba.
    )

    n_outputs = state["outputs"]
    zeros = np.zeros(n_outputs)
    ones = np.ones(n_outputs)
    put(state, "noise", profile=np.array([zeros, ones, zeros, ones]))

    # An output that has repeated a reading in the latest rows is taken for a coarsely quantised sensor, so no run of
    # equal readings marks it as stuck.
    recent_outputs = state["refit/rows"][:, state["inputs"] :]
    is_coarse = (recent_outputs[1:] == recent_outputs[:-1]).any(axis=0)
    ordinary_repeats = np.where(is_coarse, np.inf, 0.0)
    no_pile_value = np.full(n_outputs, np.nan)
    put(state, "noise", ties=np.array([no_pile_value, zeros, ordinary_repeats]))
    put(state, "past", readings=state["past/outputs"], repeats=zeros)
    put(state, "refit", steady_from=max([0, *state["alarm/change_rows"]]))

    has_mixture = "mixture/level" in state
    outlier_share = state["mixture/outlier_share"] if has_mixture else state["noise/outlier_share"]
    put(state, "review", value=zeros, drift=review_allowance(outlier_share))
    # Version 2 held three numbers in this array: the row at which such a refit is due, the earliest row at which one is
    # allowed, and the pause between two of them, in rows.
    state["review/schedule"] = np.array([np.inf, 0.0, _INITIAL_REVIEW_PAUSE])

    n_regressor_sums = 0 if state["method"] == "rls" else 2
    n_regressors = len(state["errors/autocorrelation"])
    put(state, "errors", regressor_sums=np.zeros((n_regressor_sums, n_regressors, n_outputs)))
    if has_mixture:
        put(state, "mixture", offset=zeros)
