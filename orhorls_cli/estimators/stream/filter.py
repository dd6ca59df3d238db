"""The state of a running filter, and every way in which a batch fit sets or resets it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array, Mask, aligned_zeros, padded, padded_length, padded_zeros
from ...kernels.lags import Lags
from ...kernels.loop import Readout
from ...kernels.row import GROSS, new_row
from ...kernels.tallies import LAST_SCORE, ROWS, Tallies
from ...kernels.ties import new_ties
from ...kernels.updates.ho_rls import COUNT, HoRls, first_step
from ...kernels.updates.kalman import Journal
from ...kernels.updates.memories import Adaptive
from ...kernels.updates.separate_rls import SeparateRls, new_separate, separate_roots
from ...kernels.updates.shared_rls import new_shared, shared_roots
from ...kernels.watch import alarm_drift, new_watch, review_drift
from ..batch.geometry import Geometry, triangle
from ..batch.least_squares import NEGLIGIBLE_ROWS, LeastSquares, discounts
from ..batch.medians import order_statistic
from ..batch.noise import Noise
from ..batch.ridge import negligible_root
from ..batch.screening import Screened
from ..batch.window_fit import Centres, WindowFit
from ..methods import Method
from ..options import AUTO, Options
from ..regressors import Layout
from .autoregression import Autoregression, fill_journal, new_journal
from .ho_setup import build_ho, default_prior_weight, ho_root
from .memory_setup import memory_floor, new_memories, rates, reblend, restarted, started_from_prior
from .relearning import Lesson
from .screener_setup import build_screener, current_noise

_FLOOR = {False: 1e-8, True: 1.0}
"""The least information that is kept, in samples. A robust method needs more: with none, its first rows
after a quiet spell would be fitted exactly, and the rows after them taken for outliers."""
_SURELY_NOISE = 4.0
"""In deviations."""
_DROPPED = 1e-3
"""The information, in samples, that RLS restarts from when the warm-up's statistics are dropped."""
_LITERAL_RIDGE = 0.1
"""The same without preconditioning: this over the mean diagonal of W, times the identity."""
_DROPPED_FLOOR = 1e-3
"""The root of the least information that is then kept, over the root that RLS restarts from."""


def _as_journal(window: WindowFit, screened: Screened) -> Journal:
    """The window's rows, as the loop would have written them down for the autoregression."""
    size, n_outputs = window.system.shape
    targets = window.design @ window.system + screened.residual
    rows = np.zeros((len(window.usable), size + 2 * n_outputs))
    rows[window.usable] = np.hstack([window.design, targets, screened.weights])
    journal = new_journal(len(rows), size, n_outputs)
    fill_journal(journal, rows, size, n_outputs)
    return journal


class Filter:
    """A method's screener and update, and all else that the compiled loop reads and writes."""

    def __init__(
        self, method: Method, options: Options, layout: Layout, geometry: Geometry, noise: Noise, centres: Centres
    ) -> None:
        """A filter with no update yet: `start` or a state file gives it one."""
        size, n_outputs = layout.size, layout.n_outputs
        self.method, self.options, self.layout = method, options, layout
        self.lags = Lags(
            inputs=np.full((layout.delay + layout.x_lags + 1, layout.n_inputs), np.nan),
            outputs=np.zeros((layout.y_lags, n_outputs)),
            readings=np.zeros((layout.y_lags, n_outputs)),
            variances=np.zeros((layout.y_lags, n_outputs)),
            gate=padded_zeros(n_outputs),
            low=np.full(n_outputs, np.inf),
            high=np.full(n_outputs, -np.inf),
            centre=padded(centres.regressors),
            output_centre=padded(centres.outputs),
            delay=layout.delay,
            intercept=layout.intercept,
        )
        self.watch = new_watch(size, n_outputs)
        self.ties = new_ties(n_outputs, (layout.n_inputs + n_outputs) * method.robust, not options.forgets)
        self.readout = Readout(
            basis=padded_zeros(0, 0),
            correction=padded_zeros(*((size, n_outputs) if method.autoregressive else (0, 0))),
            weight=np.zeros(1),
            shift=padded_zeros(n_outputs),
            fading=options.forgetting,
        )
        weighted = aligned_zeros(2 * method.robust, size, padded_length(n_outputs))
        self.tallies = Tallies(padded_zeros(LAST_SCORE + 1, n_outputs), weighted, options.forgetting)
        self.persistence: Array = np.zeros(size)
        """For each coefficient, the lag-one autocorrelation of the warm-up rows' influence on it."""
        self.update: Any = None
        self.autoregression: Autoregression | None = None
        self.ridge: Array = np.zeros(size)
        """(P,): the penalties of the last batch fit, for the output that has the least."""
        self._set_geometry(geometry)
        self.memories = new_memories(size, n_outputs, self.floor) if options.adaptive else None
        self.set_noise(noise)

    @classmethod
    def start(
        cls, method: Method, options: Options, layout: Layout, window: WindowFit, noise: Noise, screened: Screened
    ) -> "Filter":
        """The filter that has learnt the warm-up's `window`."""
        if method.hierarchical and options.prior_weight is None:
            weight = default_prior_weight(options, window.geometry, noise, window.system)
            options = replace(options, prior_weight=weight)
        model = cls(method, options, layout, window.geometry, noise, Centres(window.centre, window.output_centre))
        model._take_ridge(window)
        model.persistence = window.persistence(layout)
        model.watch.system[: layout.size, : layout.n_outputs] = window.system

        everything = np.ones(layout.n_outputs, dtype=bool)
        prior = LeastSquares.blank(window.system, negligible_root(window, options)).shrunk(window.penalties)
        if options.warm_stats == "drop":
            known = model._absorb(prior, window, screened, everything, forgetting=1.0)
            model._drop_statistics(known, window, screened)
        else:
            known = model._absorb(prior, window, screened, everything)
            model._build(known)

        model._restart_memories(everything, window, screened)
        if method.hierarchical and not options.precondition:
            first_step(model.update, new_row(layout.size, layout.n_outputs, False))
        if method.autoregressive:
            model._start_autoregression(known.system, prior)
            model.correct(_as_journal(window, screened))
        return model

    def start_from_prior(self, prior: LeastSquares, ridge: Array) -> None:
        """Begin with no rows at all. The `prior` holds the penalties `ridge` (P,), and nothing else."""
        self.ridge = ridge
        self._rebuild(replace(prior, rows=np.ones_like(prior.rows)))  # HO-RLS counts the prior as its first row
        if self.memories is not None:
            floor = memory_floor(self.floor, self.lasting_ridge, self.layout.intercept)
            self.memories = started_from_prior(self.memories, prior.roots[0], floor, self.noise.deviation)

    # Reading the state

    def in_user_units(self, system: Array) -> Array:
        """A padded system (P, L) in the update's coordinates, for centred regressors instead."""
        size = self.layout.size
        system = system[:size, : self.layout.n_outputs]
        return self.readout.basis[:size, :size] @ system if len(self.readout.basis) else system.copy()

    @property
    def filter_system(self) -> Array:
        """(P, L): the update's own estimate, without the autoregression's correction."""
        return self.in_user_units(self.update.system)

    @property
    def kernel_update(self) -> Any:
        """What the compiled loop runs."""
        if self.memories is None:
            return self.update
        return Adaptive(self.memories.blend, self.update, self.memories, self.layout.intercept)

    @property
    def present_system(self) -> Array:
        """(P, L): the estimate that the residuals come from."""
        return self.in_user_units(self.kernel_update.system)

    @property
    def forgetting_rates(self) -> Array:
        """(L,): 1 less each output's forgetting factor, as it now is."""
        count = self.layout.n_outputs
        return np.full(count, 1 - self.options.forgetting) if self.memories is None else rates(self.memories, count)

    @property
    def system(self) -> Array:
        """(P, L): the best estimate, for centred regressors and outputs."""
        corrected = len(self.readout.correction) > 0
        shift = self.readout.weight[0] * self.readout.correction if corrected else 0.0
        return self.in_user_units(self.kernel_update.system + shift)

    @property
    def lasting_ridge(self) -> Array:
        """(P,): the penalties that are held against forgetting. The user's own fade, as the textbook's do."""
        return self.ridge if self.options.ridge == AUTO else np.zeros_like(self.ridge)

    @property
    def centres(self) -> Centres:
        return Centres(self.lags.centre[: self.layout.size], self.lags.output_centre[: self.layout.n_outputs])

    @property
    def unknown(self) -> Mask:
        return self.watch.unknown[: self.layout.n_outputs] > 0

    @property
    def current_noise(self) -> Noise:
        return current_noise(self.screener, self.noise)

    @property
    def least_squares(self) -> LeastSquares:
        size, n_outputs = self.layout.size, self.layout.n_outputs
        rows = self.tallies.sums[ROWS, :n_outputs].copy()
        if isinstance(self.update, HoRls):
            root = ho_root(self.update, self.readout.basis, size)
            roots = triangle(np.vstack([root, self.geometry.floor(NEGLIGIBLE_ROWS)]))[None]
            rows[:] = self.update.scalars[COUNT]
        elif isinstance(self.update, SeparateRls):
            roots = separate_roots(self.update, size, n_outputs)
        else:
            roots = shared_roots(self.update, size)
        return LeastSquares(self.filter_system, roots, rows)

    # Changing it

    def set_noise(self, noise: Noise) -> None:
        self.noise, self.screener = noise, build_screener(self.method, self.options, noise)
        self.ties.rules[:, : self.layout.n_outputs] = noise.ties
        self.lags.gate[: self.layout.n_outputs] = _SURELY_NOISE * noise.deviation * self.method.robust

    def separate_outputs(self) -> None:
        """Give each output its own information, once they no longer see the same rows."""
        known = self.least_squares
        self.update = new_separate(known.system, known.roots, self.floor, self.options.forgetting)

    def replace_outputs(self, outputs: Mask, window: WindowFit, screened: Screened) -> None:
        """Forget what was known of `outputs`, and know them from the window alone."""
        known = self.least_squares
        # The old system stays as a prior as wide as the change, which steadies what the window barely excites.
        misfit = order_statistic(np.abs(window.targets - window.design @ known.system), window.observed)
        ratio = window.noise.deviation / np.maximum(misfit, window.noise.deviation)
        blank = self.geometry.floor(max(self.layout.size * float(ratio[outputs].min()) ** 2, NEGLIGIBLE_ROWS))
        if self.method.hierarchical or outputs.all():
            known = LeastSquares.blank(known.system, blank)
            self._scale_tallies(0.0 if outputs.all() else window.usable.sum() / self.update.scalars[COUNT])
        else:
            known.roots = np.where(outputs[:, None, None], blank, known.per_output())
        self._scale_tallies(1.0 * ~outputs)
        self._take_ridge(window)
        known = known.shrunk(window.penalties * (outputs | self.method.hierarchical), outputs)
        self._rebuild(self._absorb(known, window, screened, outputs))
        self._restart_memories(outputs, window, screened)

    def lesson(self, window: WindowFit, screened: Screened, unlearnt: int) -> Lesson:
        """What a batch fit of the latest rows would teach. The last `unlearnt` of them have taught nothing yet."""
        geometry = Geometry.of(
            np.vstack([np.sqrt(len(window.design)) * self.geometry.root, window.design]), window.centre
        )
        blank = geometry.floor(NEGLIGIBLE_ROWS)
        return Lesson(self.least_squares, window, screened, geometry, blank, self.options.forgetting, unlearnt)

    def relearn(self, outputs: Mask, lesson: Lesson) -> None:
        """Let the lesson replace what its rows taught."""
        self._set_geometry(lesson.geometry)
        self._take_ridge(lesson.window)
        rest = lesson.older(outputs, shared=self.method.hierarchical)
        self._scale_tallies(rest.rows / np.maximum(lesson.known.rows, 1e-300))
        self._rebuild(self._absorb(rest, lesson.window, lesson.screened, outputs))
        self._restart_memories(outputs, lesson.window, lesson.screened)

    def restore_outputs(self, outputs: Mask, system: Array) -> None:
        known = self.least_squares
        if self.memories is not None:  # where the system drifts, `system` is a blend, not the longest memory's
            self.memories.systems[:, : self.layout.size, np.flatnonzero(outputs)] = system[:, outputs]
            outputs = outputs & (self.forgetting_rates == 0)
        known.system[:, outputs] = system[:, outputs]
        self._rebuild(known)

    def correct(self, journal: Journal) -> None:
        """Give a journal's rows to the autoregression, and take up the correction that it arrives at."""
        assert self.autoregression is not None
        change = self.autoregression.absorb(journal, self.filter_system, self.lasting_ridge) - self.filter_system
        self.readout.correction[: self.layout.size, : self.layout.n_outputs] = change
        self.readout.weight[0] = 1.0

    def remember(self, x: Array, window: WindowFit, outputs: Mask, next_sample: int) -> None:
        """Fill the lags from a window's last rows, for the inputs and the given outputs."""
        lags = self.lags
        for ring, rows, columns in ((lags.inputs, x, slice(None)), (lags.outputs, window.repaired, outputs)):
            for back in range(1, min(len(ring), len(rows)) + 1):
                ring[(next_sample - back) % len(ring), columns] = rows[-back, columns]
        if self.layout.y_lags:
            lags.variances[:, outputs], lags.readings[:, outputs] = 0.0, lags.outputs[:, outputs]
            lags.low[outputs] = np.minimum(lags.low, window.repaired.min(axis=0))[outputs]
            lags.high[outputs] = np.maximum(lags.high, window.repaired.max(axis=0))[outputs]

    def _scale_tallies(self, factor: Array | float) -> None:
        for sums in (self.tallies.sums, self.tallies.weighted):
            sums[..., : self.layout.n_outputs] *= factor

    def _set_geometry(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.floor = geometry.floor(_FLOOR[self.method.robust])
        if self.layout.intercept:
            # Every row excites the intercept. A floor on it would pin the fit at the regressors' old centre after
            # they have left it, as in a trend, and so hold the slopes still.
            self.floor[:-1, -1] = 0.0
            self.floor[-1, -1] = np.sqrt(NEGLIGIBLE_ROWS)
        unexcited = padded(geometry.unexcited)[: self.layout.size - geometry.rank]
        self.watch = self.watch._replace(unexcited=unexcited, tolerance=geometry.unexcited_tolerance)

    def _take_ridge(self, window: WindowFit) -> None:
        self.ridge = window.penalties.min(axis=1)

    def _absorb(
        self, known: LeastSquares, window: WindowFit, screened: Screened, outputs: Mask, forgetting: float | None = None
    ) -> LeastSquares:
        """Add the window's rows, for the given outputs, to `known` and to the tallies."""
        forgetting, n_outputs = forgetting or self.options.forgetting, self.layout.n_outputs
        present = (window.observed & outputs).astype(float)
        weights = screened.weights * discounts(present, forgetting)
        residual = outputs * (screened.residual + window.design @ (window.system - known.system))
        everywhere = discounts(np.ones_like(present), forgetting)
        learnt = known.absorb(window.design, residual, everywhere if self.method.hierarchical else weights)

        left = screened.weights * (residual - window.design @ (learnt.system - known.system))
        count = (present * screened.weights).sum(axis=0)
        freedom = count / np.maximum(count - window.geometry.rank, 1e-300)
        with np.errstate(over="ignore", invalid="ignore"):
            weighted = discounts(present, forgetting) * left * freedom
            squares, lagged = (weighted * left).sum(axis=0), (weighted[1:] * left[:-1]).sum(axis=0)
        slopes = (weights * (screened.outliers == 0)).sum(axis=0)
        self.tallies.sums[:LAST_SCORE, :n_outputs] += [weights.sum(axis=0), slopes, squares, lagged]
        if self.method.robust:
            with np.errstate(over="ignore", invalid="ignore"):
                self.tallies.weighted[:, :, :n_outputs] += (window.design**2).T @ np.array([weights, weighted * left])
        self.expect(window, screened, outputs)
        return learnt

    def expect(self, window: WindowFit, screened: Screened, outputs: Mask) -> None:
        """Let the watch take the window's shares of flagged and of gross entries as ordinary."""
        count, n_outputs = np.maximum(window.observed.sum(axis=0), 1), self.layout.n_outputs
        flagged = window.observed & (screened.outliers != 0)
        gross = window.observed & (np.abs(window.residual) > GROSS * self.noise.deviation * window.spread)
        lost = window.glitched.sum() / (window.glitched | window.usable).sum()  # such rows are flagged whole
        self.watch.expected[:n_outputs][outputs] = review_drift(lost + (1 - lost) * flagged.sum(axis=0) / count)[
            outputs
        ]
        self.watch.allowance[:n_outputs][outputs] = (lost + (1 - lost) * alarm_drift(gross.sum(axis=0) / count))[
            outputs
        ]

    def _build(self, known: LeastSquares) -> None:
        system = known.system
        roots = known.roots
        forgetting = self.options.forgetting
        if self.method.hierarchical:
            self._build_ho(system, roots[0], roots[0] @ system, float(known.rows.max()))
        elif self.method.automatic or len(roots) > 1:
            self.update = new_separate(system, roots, self.floor, forgetting)
        else:
            self.update = new_shared(system, roots[0], self.floor, forgetting)

    def _build_ho(self, system: Array, rows: Array, targets: Array, count: float) -> None:
        geometry = self.geometry.widened(self.ridge / max(count, 1.0))
        self.update, basis = build_ho(self.options, geometry, self.noise, system, rows, targets, count)
        self.readout = self.readout._replace(basis=basis)

    def _rebuild(self, known: LeastSquares) -> None:
        self._build(known)
        if self.method.autoregressive:
            self._start_autoregression(known.system, known)
        if self.memories is not None:
            reblend(self.memories, self.update)

    def _restart_memories(self, outputs: Mask, window: WindowFit, screened: Screened) -> None:
        if self.memories is not None:
            floor = memory_floor(self.floor, self.lasting_ridge, self.layout.intercept)
            self.memories = restarted(self.memories, outputs, window, screened, floor)
            reblend(self.memories, self.update)

    def _drop_statistics(self, known: LeastSquares, window: WindowFit, screened: Screened) -> None:
        """Keep only the warm start's system, as the paper's recursions do."""
        self._scale_tallies(1.0 / len(window.design))
        ridge_rows = np.diag(np.sqrt(self.ridge))[self.ridge > 0]
        if self.method.hierarchical:
            last = window.design[-1:]
            rows = np.vstack([last, ridge_rows])
            targets = np.vstack([last @ window.system + screened.residual[-1:], ridge_rows @ known.system])
            self._build_ho(known.system, rows, targets, 1.0)
            return
        if self.options.precondition:
            root = self.geometry.floor(_DROPPED)
        else:
            root = np.sqrt(_LITERAL_RIDGE / np.mean(self.noise.scaled_precision()[1] ** 2)) * np.eye(self.layout.size)
        self.floor = _DROPPED_FLOOR * root
        if len(ridge_rows):
            root = triangle(np.vstack([root, ridge_rows]))
        self._build(LeastSquares.blank(known.system, root))

    def _start_autoregression(self, system: Array, prior: LeastSquares) -> None:
        """Begin at `system` (P, L), with the `prior` as all that is known before the rows to come."""
        geometry = self.geometry.widened(self.ridge / max(self.tallies.sums[ROWS].max(), 1.0))
        self.autoregression = Autoregression.start(
            geometry, self.noise.deviation, self.options.forgetting, system, prior.per_output()
        )
        if self.ridge.any():
            self.autoregression.pull_towards(geometry.unwhitener @ prior.system)
        self.readout.weight[0] = 0.0
