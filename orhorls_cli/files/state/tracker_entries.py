"""This module saves a running filter and its supervisor as entries of `schema.py`, and builds them again from those.

The supervisor is the object that corrects the filter by batch refits of the latest rows. The compiled code's named
tuples hold aligned arrays, whose axes are padded to whole SIMD vectors. Saving cuts the padding off. Loading builds a
new filter of the right size, and copies each entry into the corner of its padded array. The functions named
`_..._arrays` list those arrays by their entries' names, and serve both directions.
"""

import numpy as np

from ...arrays import WIDTH, Array, padded, padded_zeros
from ...estimators.batch.geometry import Geometry
from ...estimators.batch.noise import NoiseStatistics
from ...estimators.batch.window_fit import Centres
from ...estimators.methods import Method
from ...estimators.options import Options, parse_prior
from ...estimators.regressors import Layout
from ...estimators.stream.autoregression import Autoregression
from ...estimators.stream.changes import Alarms
from ...estimators.stream.filter import Filter
from ...estimators.stream.ho_setup import PRIOR_KINDS, ho_settings, new_ho
from ...estimators.stream.memory_setup import new_memories
from ...estimators.stream.schedule import NewExcitation, RefitSchedule
from ...estimators.stream.states import OutputState
from ...estimators.stream.supervisor import Supervisor
from ...estimators.stream.tracker import Tracker
from ...kernels.change_detection import ChangeDetector
from ...kernels.lags import Lags
from ...kernels.loop import Readout
from ...kernels.outliers.mixture import Mixture
from ...kernels.ties import Ties
from ...kernels.updates.ho_rls import HoRls
from ...kernels.updates.kalman import NoiseFilter
from ...kernels.updates.memories import Memories
from ...kernels.updates.priors import PriorStep
from ...kernels.updates.separate_rls import get_factors, new_separate, set_factors
from ...kernels.updates.shared_rls import SharedRls, new_shared
from .schema import StateEntries, full_name, put

# The compiled code's arrays, by their names in the state file


def _lag_arrays(lags: Lags) -> dict[str, Array]:
    """Return the lagged values and the outputs' range, uncopied, by their names under "past/" in a state file."""
    return {
        "inputs": lags.inputs,
        "outputs": lags.outputs,
        "repair_variances": lags.variances,
        "lowest": lags.low,
        "highest": lags.high,
        "readings": lags.readings,
    }


def _repeat_arrays(ties: Ties) -> dict[str, Array]:
    """Return the arrays that detect repeated readings, uncopied, by their names under "past/" in a state file."""
    return {"repeats": ties.repeats, "last_row": ties.last}


def _alarm_cusum_arrays(detector: ChangeDetector) -> dict[str, Array]:
    """Return the arrays of each output's CUSUM of large residuals, by their names under "cusum/" in a state file.

    They are not copies.
    """
    return {
        "value": detector.alarm_cusum,
        "drift": detector.alarm_allowance,
        "start": detector.onset,
        "enabled": detector.armed,
        "faulty": detector.faulty,
        "unfitted": detector.unfitted,
        "coefficients": detector.system,
    }


def _review_cusum_arrays(detector: ChangeDetector) -> dict[str, Array]:
    """Return the arrays of each output's CUSUM of unexpected outliers, by their names under "review/" in a state file.

    That CUSUM asks for a batch refit of the latest rows. The arrays are not copies.
    """
    return {"value": detector.review_cusum, "drift": detector.review_allowance}


def _mixture_arrays(mixture: Mixture) -> dict[str, Array]:
    """Return the arrays of the learnt noise model, uncopied, by their names under "mixture/" in a state file."""
    return {
        "level": mixture.variance,
        "calm_level": mixture.calm_variance,
        "recent_level": mixture.volatility,
        "products": mixture.moments,
        "tail_share": mixture.tail_rate,
        "outlier_share": mixture.outlier_rate,
        "outlier_square": mixture.outlier_scale,
        "weights": mixture.counts,
        "last_residual": mixture.previous,
        "offset": mixture.offset,
    }


def _memory_arrays(memories: Memories) -> dict[str, Array]:
    """Return the arrays of `--forgetting auto`, uncopied, by their names under "memories/" in a state file.

    That option blends five RLS filters of different forgetting factors. The factors of their information matrices are
    not among the arrays: `_put_rls` saves those, and `_build_rls` loads them.
    """
    return {
        "blend": memories.blend,
        "coefficients": memories.systems,
        "squares": memories.errors,
        "shares": memories.shares,
        "evidence": memories.evidence,
        "weights": memories.weights,
    }


def _ho_arrays(update: HoRls) -> dict[str, Array]:
    """Return the arrays that HO-RLS changes at each row, uncopied, by their names under "ho/" in a state file.

    HO-RLS is hierarchical-optimisation RLS.
    """
    return {
        "coefficients": update.system,
        "carry": update.carried,
        "rxx": update.rxx,
        "rxy": update.rxy,
        "p": update.direction,
        "rxx_p": update.rxx_p,
        "output_counts": update.output_counts,
        "counters": update.scalars,
    }


def _gls_offset_arrays(readout: Readout) -> dict[str, Array]:
    """Return the coefficients' correction for autoregressive noise, and the share of it that is applied.

    The keys are their names under "gls_offset/" in a state file. The arrays are not copies.
    """
    return {"coefficients": readout.correction, "share": readout.weight}


# Saving


def put_tracker(state: StateEntries, tracker: Tracker) -> None:
    """Add to `state`, in place, every entry that describes the filter and the supervisor of `tracker`.

    `state` becomes the contents of a state file, and an entry is a named value in it. The supervisor corrects the
    filter by batch refits of the latest rows. The file lists the entries in the order in which they are added, but
    loading does not depend on that order.
    """
    model = tracker.model
    supervisor = tracker.supervisor
    schedule = supervisor.schedule
    _put_batch_statistics(state, model)
    put(state, "past", **_lag_arrays(model.lags))
    put(state, "cusum", **_alarm_cusum_arrays(model.detector))
    _put_alarms(state, supervisor.alarms)
    put(state, "refit", steady_from=schedule.steady_since, paid_from=schedule.paid_from)
    put(state, "review", **_review_cusum_arrays(model.detector))

    if model.method.automatic:
        put(state, "mixture", **_mixture_arrays(model.screener))
    if model.memories is not None:
        put(state, "memories", **_memory_arrays(model.memories))
    if model.method.hierarchical:
        put(state, "ho", **_ho_arrays(model.update))
    if model.autoregression is not None:
        _put_gls(state, model.autoregression)
        put(state, "gls_offset", **_gls_offset_arrays(model.readout))

    tallies = model.tallies
    put(state, "errors", sums=tallies.sums, autocorrelation=model.persistence, regressor_sums=tallies.weighted)
    put(state, "past", **_repeat_arrays(model.ties))
    if model.ridge.any():
        put(state, "ridge", penalties=model.ridge)
    put(state, "alarm", states=[output_state.value for output_state in supervisor.states])
    put(state, "refit", rows=supervisor.history.rows, novel_rows=schedule.new_excitation)
    put(state, "review", due_row=schedule.review_row, earliest_row=schedule.earliest_review, pause=schedule.pause)

    if model.method.hierarchical:
        _put_ho_constants(state, model)
    else:
        _put_rls(state, model)


def _put_batch_statistics(state: StateEntries, model: Filter) -> None:
    """Add the sections "regressors", "centres" and "noise", which hold what the batch fits found, to `state`.

    They hold the regressors' scales and principal axes, the offsets that are subtracted from the data, and the
    statistics of the residuals. A section is a group of keys with one prefix, such as "noise/".
    """
    geometry = model.geometry
    put(
        state,
        "regressors",
        scales=geometry.scale,
        axes=geometry.directions,
        axis_spreads=geometry.spread,
        all_zero=geometry.zero,
        rounding=geometry.tolerance,
    )
    put(state, "centres", regressors=model.centres.regressors, outputs=model.centres.outputs)
    noise = model.noise
    put(
        state,
        "noise",
        sd=noise.deviation,
        least_sd=noise.min_deviation,
        correlation=noise.correlation,
        outlier_share=noise.outlier_rate,
        outlier_size=noise.outlier_scale,
        rows=noise.rows,
        profile=noise.profile,
        ties=noise.ties,
    )


def _put_alarms(state: StateEntries, alarms: Alarms) -> None:
    """Add the record of each output's last alarm (a run of large residuals) to `state`, under "alarm/".

    The caller must add "alarm/states", such as "steady" or "faulty", which `alarms` does not hold.
    """
    put(
        state,
        "alarm",
        verdict_row=alarms.verdict_row,
        start=alarms.onset,
        coefficients=alarms.system,
        sd=alarms.deviation,
        change_rows=alarms.change_rows,
    )


def _put_gls(state: StateEntries, gls: Autoregression) -> None:
    """Add the generalised least-squares fit `gls` to `state`, as the sections "gls" and "gls_noise"."""
    put(
        state,
        "gls",
        whitening=gls.whitener,
        output_units=gls.output_scale,
        coefficients=gls.system,
        gradient=gls.normal_residual,
        prior=gls.prior_information,
        xx=gls.regressor_products,
        ee=gls.residual_products,
        ww=gls.weight_products,
        rows=gls.effective_rows,
        last_row=gls.previous_row,
        waiting_rows=gls.buffered_rows,
    )
    kalman = gls.noise_filter
    put(
        state,
        "gls_noise",
        a=kalman.transition,
        q=kalman.drive,
        state=kalman.mean,
        state_cov=kalman.covariance,
        b=kalman.carry,
        sums=kalman.moments,
    )


def _put_rls(state: StateEntries, model: Filter) -> None:
    """Add the RLS coefficients and the factors of their information matrices to `state`, under "rls/".

    With `--forgetting auto`, four more RLS filters run with fixed forgetting factors. The factors of their information
    matrices go under "memories/".
    """
    update = model.update
    layout = model.layout
    if isinstance(update, SharedRls):
        upper = update.upper[np.triu_indices(layout.size, 1)][None]
        pivots = update.pivots[None]
    else:
        upper, pivots = get_factors(update, layout.size, layout.n_outputs)
    is_shared = isinstance(update, SharedRls)
    put(state, "rls", coefficients=update.system, u=upper, d=pivots, least_root=model.floor, shared=is_shared)

    if model.memories is not None:
        short_information = model.memories.short
        upper, pivots = get_factors(short_information, layout.size, WIDTH)
        put(state, "memories", u=upper, d=pivots, least_root=short_information.floor)


def _put_ho_constants(state: StateEntries, model: Filter) -> None:
    """Add the step size, basis, weight matrix and prior of HO-RLS (hierarchical-optimisation RLS) to `state`.

    An array that is empty is left out.
    """
    update: HoRls = model.update
    settings = update.settings
    put(
        state,
        "ho_step",
        w_norm=settings.precision_norm,
        varpi_margin=settings.margin,
        varpi_epsilon=settings.epsilon,
        carry_leak=settings.leak,
        least_age=settings.min_age,
    )
    if model.readout.basis.size:
        put(state, "ho_basis", matrix=model.readout.basis)
    if update.precision.size:
        put(state, "ho_weight", matrix=update.precision)
    if update.prior.first.size:
        put(state, "ho_prior", first=update.prior.first)
    if update.prior.second.size:
        put(state, "ho_prior_bound", second=update.prior.second)


# Loading


def tracker_from(state: StateEntries, method: Method, options: Options, layout: Layout) -> Tracker:
    """Return a `Tracker`, which runs the filter over new rows, that goes on exactly as the saved one would have.

    `state` holds the contents of a state file, and must have passed `schema.check`.
    """
    model = _filter_from(state, method, options, layout)
    supervisor = Supervisor(model, state["samples"], noise_given="given/noise_cov" in state)
    supervisor.alarms = Alarms(
        verdict_row=state["alarm/verdict_row"],
        onset=state["alarm/start"],
        system=state["alarm/coefficients"],
        deviation=state["alarm/sd"],
        change_rows=state["alarm/change_rows"],
    )
    novel_rows = state["refit/novel_rows"]
    supervisor.schedule = RefitSchedule(
        steady_since=state["refit/steady_from"],
        review_row=state["review/due_row"],
        earliest_review=state["review/earliest_row"],
        pause=state["review/pause"],
        paid_from=state["refit/paid_from"],
        new_excitation=NewExcitation(*novel_rows) if novel_rows else None,
    )
    supervisor.history.rows = state["refit/rows"]
    # The schema does not check the length of a JSON list. The strict zip raises ValueError if this one is wrong.
    state_names = zip(state["alarm/states"], range(layout.n_outputs), strict=True)
    supervisor.states = [OutputState(name) for name, _ in state_names]
    return Tracker(supervisor)


def _filter_from(state: StateEntries, method: Method, options: Options, layout: Layout) -> Filter:
    """Return the filter that is saved in `state`, with its outlier detection, its coefficients and its past values."""
    geometry = _geometry_from(state)
    noise = _noise_from(state)
    centres = Centres(state["centres/regressors"], state["centres/outputs"])
    model = Filter(method, options, layout, geometry, noise, centres)
    _fill_arrays(state, "errors", {"sums": model.tallies.sums, "regressor_sums": model.tallies.weighted})
    _fill_arrays(state, "past", _repeat_arrays(model.ties))
    model.ridge = state.get("ridge/penalties", model.ridge)
    model.persistence = state["errors/autocorrelation"]
    if method.hierarchical:
        _build_ho(state, model)
    else:
        _build_rls(state, model)

    _fill_arrays(state, "past", _lag_arrays(model.lags))
    _fill_arrays(state, "cusum", _alarm_cusum_arrays(model.detector))
    _fill_arrays(state, "review", _review_cusum_arrays(model.detector))
    if method.automatic:
        _fill_arrays(state, "mixture", _mixture_arrays(model.screener))
    if model.memories is not None:
        _fill_arrays(state, "memories", _memory_arrays(model.memories))
    if method.hierarchical:
        _fill_arrays(state, "ho", _ho_arrays(model.update))
    if method.autoregressive:
        model.autoregression = _gls_from(state, model)
        _fill_arrays(state, "gls_offset", _gls_offset_arrays(model.readout))
    return model


def _fill_arrays(state: StateEntries, section: str, arrays: dict[str, Array]) -> None:
    """Copy `state["section/name"]` into `arrays[name]`, in place, for each name in `arrays`.

    An array may be larger than what was saved, to fill whole SIMD vectors. Its extra elements stay as they are.
    """
    for name, array in arrays.items():
        saved = state[full_name(section, name)]
        corner = tuple(slice(length) for length in saved.shape)
        array[corner] = saved


def _geometry_from(state: StateEntries) -> Geometry:
    """Return the scales and principal axes of the regressors, from the section "regressors"."""
    return Geometry(
        scale=state["regressors/scales"],
        directions=state["regressors/axes"],
        spread=state["regressors/axis_spreads"],
        zero=state["regressors/all_zero"],
        tolerance=state["regressors/rounding"],
    )


def _noise_from(state: StateEntries) -> NoiseStatistics:
    """Return the noise statistics of the last batch fit, from the section "noise"."""
    return NoiseStatistics(
        deviation=state["noise/sd"],
        min_deviation=state["noise/least_sd"],
        correlation=state["noise/correlation"],
        outlier_rate=state["noise/outlier_share"],
        outlier_scale=state["noise/outlier_size"],
        rows=state["noise/rows"],
        profile=state["noise/profile"],
        ties=state["noise/ties"],
    )


def _build_rls(state: StateEntries, model: Filter) -> None:
    """Set `model.update`, the RLS coefficients and information, from the values under "rls/" in `state`.

    It is built with an identity as its information, whose factors the saved ones then overwrite bit for bit. With
    `--forgetting auto`, the information of the four extra RLS filters in `model.memories` is loaded too.
    """
    size = model.layout.size
    forgetting = model.options.forgetting
    model.floor = state["rls/least_root"]
    system = state["rls/coefficients"]
    upper = state["rls/u"]
    pivots = state["rls/d"]
    if state["rls/shared"]:
        shared = new_shared(system, np.eye(size), model.floor, forgetting)
        shared.upper[np.triu_indices(size, 1)] = upper[0]
        shared.pivots[:size] = pivots[0]
        model.update = shared
    else:
        model.update = new_separate(system, np.eye(size)[None], model.floor, forgetting)
        set_factors(model.update, upper, pivots)

    if model.memories is not None:
        model.memories = new_memories(size, model.layout.n_outputs, state["memories/least_root"])
        set_factors(model.memories.short, state["memories/u"], state["memories/d"])


def _build_ho(state: StateEntries, model: Filter) -> None:
    """Give `model` a new HO-RLS (hierarchical-optimisation RLS) recursion, with the constants and basis in `state`.

    The caller must load the arrays that change at each row, which are under "ho/".
    """
    prior = PriorStep(
        PRIOR_KINDS[parse_prior(model.options.prior).kind],
        _padded_or_empty(state, "ho_prior/first"),
        _padded_or_empty(state, "ho_prior_bound/second"),
    )
    settings = ho_settings(
        model.options,
        precision_norm=state["ho_step/w_norm"],
        margin=state["ho_step/varpi_margin"],
        epsilon=state["ho_step/varpi_epsilon"],
        leak=state["ho_step/carry_leak"],
        min_age=state["ho_step/least_age"],
    )
    weight_matrix = _padded_or_empty(state, "ho_weight/matrix")
    model.update = new_ho(model.layout.size, model.layout.n_outputs, weight_matrix, prior, settings)
    model.readout = model.readout._replace(basis=_padded_or_empty(state, "ho_basis/matrix"))


def _padded_or_empty(state: StateEntries, name: str) -> Array:
    """Return the matrix `state[name]` zero-padded to whole SIMD vectors, or an array (0, 0) if `state` lacks it."""
    return padded(state[name]) if name in state else padded_zeros(0, 0)


def _gls_from(state: StateEntries, model: Filter) -> Autoregression:
    """Return the generalised least-squares fit that is saved in `state` under "gls/" and "gls_noise/".

    `model.update`, which holds the RLS coefficients and information, must have been loaded already.
    """
    # A new fit supplies the forgetting factor and an empty row buffer. All of its other fields are replaced.
    least_squares = model.least_squares
    gls = Autoregression.start(
        model.geometry,
        model.noise.deviation,
        model.options.forgetting,
        least_squares.system,
        least_squares.per_output(),
    )
    gls.whitener = state["gls/whitening"]
    gls.output_scale = state["gls/output_units"]
    gls.system = state["gls/coefficients"]
    gls.normal_residual = state["gls/gradient"]
    gls.prior_information = state["gls/prior"]
    gls.regressor_products = state["gls/xx"]
    gls.residual_products = state["gls/ee"]
    gls.weight_products = state["gls/ww"]
    gls.effective_rows = state["gls/rows"]
    gls.previous_row = state["gls/last_row"]
    gls.buffered_rows = state["gls/waiting_rows"]
    gls.noise_filter = NoiseFilter(
        transition=state["gls_noise/a"],
        drive=state["gls_noise/q"],
        mean=state["gls_noise/state"],
        covariance=state["gls_noise/state_cov"],
        carry=state["gls_noise/b"],
        moments=state["gls_noise/sums"],
    )
    return gls
