"""Older versions of the state file, in the terms of today's schema.

Version 1 is a tree of the classes and fields that its code had, with padded arrays. The names on the right
are frozen with it. An entry that a version lacks gets here the value under which the filter goes on as it was.
The sections "origin" and "complex" came with version 4. They are optional, so older files simply lack them.
"""

from typing import Any

import numpy as np

from .schema import State, put

_LANES = 4


def _take(state: State, section: str, record: dict[str, Any], **fields: str) -> None:
    put(state, section, **{name: record[field] for name, field in fields.items()})


def migrated(version: int, tree: dict[str, Any]) -> State:
    state = _from_version_1(tree) if version == 1 else tree
    return _from_version_2(state) if version <= 2 and "refit/rows" in state else state


def _from_version_2(state: State) -> State:
    """Version 2 marked what was absent by -1 or infinity, had no budget, and left each output's state to its flags."""
    since, until = state.pop("refit/novel_from"), state.pop("refit/novel_until")
    put(state, "refit", novel_rows=[since, until] if since >= 0 else None, paid_from=0)
    due, earliest, pause = state.pop("review/schedule").tolist()
    put(state, "review", due_row=int(due) if due < np.inf else None, earliest_row=int(earliest), pause=int(pause))
    flags = [state["cusum/unfitted"] > 0, state["cusum/faulty"] > 0, state["alarm/verdict_row"] < np.inf]
    put(state, "alarm", states=np.select(flags, ["unfitted", "faulty", "alarmed"], "steady").tolist())
    return state


def _from_version_1(tree: dict[str, Any]) -> State:
    core, (input_names, output_names) = tree["estimator"], tree["columns"] or (None, None)
    layout, tracker, state = core["layout"] or {}, core["tracker"], State()
    options = tracker["model"]["options"] if tracker else core["options"]
    put(state, "", method=core["method"], options={name: options[name] for name in options if name != "class"})
    put(state, "", samples=core["samples"], inputs=layout.get("n_inputs"), outputs=layout.get("n_outputs"))
    put(state, "", input_names=input_names, output_names=output_names)
    if core["given_covariance"] is not None:
        put(state, "given", noise_cov=core["given_covariance"])
    if tracker:
        _supervision(state, tracker)
        _filter(state, tracker["model"])
        _additions(state)
    elif layout:
        rows = np.vstack([np.zeros((0, state["inputs"] + state["outputs"])), *core["held"]])
        put(state, "warm_up", rows=rows, first_row=core["held_from"], next_attempt=core["next_attempt"])
    return state


def _supervision(state: State, tracker: dict[str, Any]) -> None:
    alarms, watch = tracker["alarms"], tracker["model"]["watch"]
    _take(state, "refit", tracker, rows="recent")
    state.update({"refit/novel_from": tracker["waiting_since"], "refit/novel_until": tracker["waiting_until"]})
    _take(state, "alarm", alarms, verdict_row="due", start="onset", coefficients="system")
    _take(state, "alarm", alarms, sd="deviation", change_rows="changes")
    _take(state, "cusum", watch, value="evidence", drift="allowance", start="onset", enabled="armed")
    _take(state, "cusum", watch, faulty="held", unfitted="unknown", coefficients="system")
    put(state, "past", last_row=watch["last"])


def _additions(state: State) -> None:
    """What version 1 lacked: noise that is the same at every level, nothing surprising so far, and no review."""
    from ...kernels.watch import review_drift  # loads Numba

    zeros, rows = np.zeros(state["outputs"]), state["refit/rows"][:, state["inputs"] :]
    put(state, "noise", profile=np.array([zeros, zeros + 1, zeros, zeros + 1]))
    coarse = (rows[1:] == rows[:-1]).any(axis=0)
    put(state, "noise", ties=np.array([zeros + np.nan, zeros, np.where(coarse, np.inf, 0.0)]))
    put(state, "past", readings=state["past/outputs"], repeats=zeros)
    put(state, "refit", steady_from=max([0, *state["alarm/change_rows"]]))
    share = state["mixture/outlier_share" if "mixture/level" in state else "noise/outlier_share"]
    put(state, "review", value=zeros, drift=review_drift(share))
    state["review/schedule"] = np.array([np.inf, 0.0, 30.0])
    robust = state["method"] != "rls"
    put(state, "errors", regressor_sums=np.zeros((2 * robust, len(state["errors/autocorrelation"]), len(zeros))))
    if "mixture/level" in state:
        put(state, "mixture", offset=zeros)


def _filter(state: State, model: dict[str, Any]) -> None:
    frame, noise, lags, cleaner = (model[name] for name in ("frame", "noise", "lags", "cleaner"))
    _take(state, "regressors", frame, scales="scale", axes="directions", axis_spreads="spread")
    _take(state, "regressors", frame, all_zero="zero", rounding="tolerance")
    _take(state, "centres", lags, regressors="centre", outputs="output_centre")
    _take(state, "noise", noise, sd="deviation", least_sd="least", correlation="correlation", rows="rows")
    _take(state, "noise", noise, outlier_share="outlier_rate", outlier_size="outlier_scale")
    _take(state, "past", lags, inputs="inputs", outputs="outputs", repair_variances="variances")
    _take(state, "past", lags, lowest="low", highest="high")
    put(state, "errors", sums=model["extras"]["tallies"], autocorrelation=model["persistence"])
    if cleaner["class"] == "Mixture":
        _take(state, "mixture", cleaner, level="variance", calm_level="calm_variance", recent_level="volatility")
        _take(state, "mixture", cleaner, products="moments", tail_share="tail_rate", outlier_share="outlier_rate")
        _take(state, "mixture", cleaner, outlier_square="outlier_scale", weights="counts", last_residual="previous")
    (_ho if model["update"]["class"] == "HoRls" else _rls)(state, model)
    if model["autoregression"]:
        _gls(state, model["autoregression"], model["extras"])


def _rls(state: State, model: dict[str, Any]) -> None:
    update, size = model["update"], len(model["persistence"])
    if shared := update["class"] == "SharedRls":
        u, d = update["upper"][np.triu_indices(size, 1)][None], update["pivots"][None]
    else:  # the outputs were interleaved in groups of four
        outputs = range(state["outputs"])
        u, d = (
            np.array([update[name][i // _LANES, i % _LANES :: _LANES] for i in outputs]) for name in ("upper", "pivots")
        )
    put(state, "rls", coefficients=update["system"], u=u, d=d, least_root=model["floor"], shared=shared)


def _ho(state: State, model: dict[str, Any]) -> None:
    update = model["update"]
    _take(state, "ho", update, coefficients="system", carry="carried", rxx="inputs", rxy="cross", p="direction")
    _take(state, "ho", update, rxx_p="image", output_counts="seen", counters="scalars")
    _take(state, "ho_step", update["settings"], w_norm="mixing_norm", varpi_margin="margin", varpi_epsilon="epsilon")
    _take(state, "ho_step", update["settings"], carry_leak="leak", least_age="min_age")
    for section, name, array in (
        ("ho_basis", "matrix", model["extras"]["basis"]),
        ("ho_weight", "matrix", update["mixing"]),
        ("ho_prior", "first", update["prior"]["first"]),
        ("ho_prior_bound", "second", update["prior"]["second"]),
    ):
        if array.size:
            put(state, section, **{name: array})


def _gls(state: State, gls: dict[str, Any], extras: dict[str, Any]) -> None:
    _take(state, "gls", gls, whitening="whitener", output_units="unit", coefficients="system", gradient="slope")
    _take(state, "gls", gls, prior="anchor", xx="products", ee="residual_products", ww="weight_products")
    _take(state, "gls", gls, rows="count", last_row="last", waiting_rows="pending")
    noise = gls["noise"]
    _take(state, "gls_noise", noise, a="transition", q="drive", state_cov="covariance", b="carry")
    put(state, "gls_noise", state=noise["mean"], sums=noise["moments"].reshape(3, -1, noise["moments"].shape[1]))
    put(state, "gls_offset", coefficients=extras["correction"], share=extras["fade"])
