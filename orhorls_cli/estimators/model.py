"""The state of a running filter, and every way in which a batch fit sets or resets it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Mask, padded, padded_zeros
from ..kernels.ho_rls import COUNT, HoRls, first_step
from ..kernels.lags import Lags
from ..kernels.loop import Extras
from ..kernels.row import GROSS, new_row
from ..kernels.separate_rls import SeparateRls, new_separate, separate_roots
from ..kernels.shared_rls import new_shared, shared_roots
from ..kernels.watch import Watch
from .autoregression import Autoregression
from .cleaners import build_cleaner, current_noise
from .frame import Frame, triangle
from .ho_setup import build_ho, default_prior_weight, ho_root
from .knowledge import Knowledge, discounts
from .methods import Method
from .options import Options
from .regressors import Layout
from .robust_fit import Noise, order_statistic
from .warm_start import Cleaned
from .window import Window

_NEGLIGIBLE = 1e-16
"""Information, in samples, that makes a factor invertible and changes no fit."""
_FLOOR = {False: 1e-8, True: 1.0}
"""The least information that is kept, in samples. A robust method needs more: with none, its first rows
after a quiet spell would be fitted exactly, and the rows after them taken for outliers."""


@dataclass
class Model:
    method: Method
    options: Options
    layout: Layout
    frame: Frame
    noise: Noise
    lags: Lags
    watch: Watch
    extras: Extras
    persistence: Array
    """(P,): for each coefficient, the lag-one autocorrelation of the warm-up rows' influence on it."""
    floor: Array
    cleaner: Any = None
    update: Any = None
    autoregression: Autoregression | None = None

    @classmethod
    def start(
        cls, method: Method, options: Options, layout: Layout, window: Window, noise: Noise, cleaned: Cleaned
    ) -> "Model":
        size, n_outputs = layout.size, layout.n_outputs
        if method.hierarchical and options.prior_weight is None:
            options = replace(options, prior_weight=default_prior_weight(options, window.frame, noise, window.system))
        lags = Lags(
            np.full((layout.delay + layout.x_lags + 1, layout.n_inputs), np.nan),
            np.zeros((layout.y_lags, n_outputs)),
            np.zeros((layout.y_lags, n_outputs)),
            np.full(n_outputs, np.inf),
            np.full(n_outputs, -np.inf),
            padded(window.centre),
            padded(window.output_centre),
            layout.delay,
            layout.intercept,
        )
        last = np.full((layout.n_inputs + n_outputs) * method.robust, np.nan)
        per_output = (padded_zeros(n_outputs) for _ in range(6))
        watch = Watch._make([*per_output, padded_zeros(0, size), np.zeros(0), padded(window.system), last])
        extras = Extras(
            basis=padded_zeros(0, 0),
            correction=padded_zeros(*((size, n_outputs) if method.autoregressive else (0, 0))),
            fade=np.array([0.0, options.forgetting]),
            shift=padded_zeros(n_outputs),
            tallies=padded_zeros(5, n_outputs),
            forgetting=options.forgetting,
        )
        model = cls(
            method, options, layout, window.frame, noise, lags, watch, extras, window.persistence(layout), np.zeros(0)
        )
        model._set_frame(window.frame)
        model.set_noise(noise)
        everything = np.ones(n_outputs, dtype=bool)
        blank = Knowledge.blank(window.system, window.frame.floor(_NEGLIGIBLE))
        if options.warm_stats == "drop":
            knowledge = model._absorb(blank, window, cleaned, everything, forgetting=1.0)
            model._drop_statistics(knowledge, window, cleaned)
        else:
            knowledge = model._absorb(blank, window, cleaned, everything)
            model._build(knowledge)
        if method.hierarchical and not options.precondition:
            first_step(model.update, new_row(size, n_outputs, False))
        if method.autoregressive:
            model._start_autoregression(Knowledge.blank(knowledge.system, blank.roots[0]))
            targets = window.design @ window.system + cleaned.residual
            journal = np.zeros((len(window.usable), size + 2 * n_outputs))
            journal[window.usable] = np.hstack([window.design, targets, cleaned.weights])
            model.correct(journal)
        return model

    # Reading the state

    def in_user_units(self, system: Array) -> Array:
        """A padded system (P, L) in the update's coordinates, for centred regressors instead."""
        size = self.layout.size
        system = system[:size, : self.layout.n_outputs]
        return self.extras.basis[:size, :size] @ system if len(self.extras.basis) else system.copy()

    @property
    def filter_system(self) -> Array:
        """(P, L): the update's own estimate, without the autoregression's correction."""
        return self.in_user_units(self.update.system)

    @property
    def system(self) -> Array:
        """(P, L): the best estimate, for centred regressors and outputs."""
        corrected = len(self.extras.correction) > 0
        shift = self.extras.fade[0] * self.extras.correction if corrected else 0.0
        return self.in_user_units(self.update.system + shift)

    @property
    def centres(self) -> tuple[Array, Array]:
        return self.lags.centre[: self.layout.size], self.lags.output_centre[: self.layout.n_outputs]

    @property
    def unknown(self) -> Mask:
        return self.watch.unknown[: self.layout.n_outputs] > 0

    @property
    def current_noise(self) -> Noise:
        return current_noise(self.cleaner, self.noise)

    @property
    def knowledge(self) -> Knowledge:
        size, n_outputs = self.layout.size, self.layout.n_outputs
        rows = self.extras.tallies[0, :n_outputs].copy()
        if isinstance(self.update, HoRls):
            root = ho_root(self.update, self.extras.basis, size)
            roots = triangle(np.vstack([root, self.frame.floor(_NEGLIGIBLE)]))[None]
            rows[:] = self.update.scalars[COUNT]
        elif isinstance(self.update, SeparateRls):
            roots = separate_roots(self.update, size, n_outputs)
        else:
            roots = shared_roots(self.update, size)
        return Knowledge(self.filter_system, roots, rows)

    # Changing it

    def set_noise(self, noise: Noise) -> None:
        self.noise, self.cleaner = noise, build_cleaner(self.method, self.options, noise)

    def separate_outputs(self) -> None:
        """Give each output its own information, once they no longer see the same rows."""
        knowledge = self.knowledge
        self.update = new_separate(knowledge.system, knowledge.roots, self.floor, self.options.forgetting)

    def replace_outputs(self, outputs: Mask, window: Window, cleaned: Cleaned) -> None:
        """Forget what was known of `outputs`, and know them from the window alone."""
        knowledge = self.knowledge
        # The old system stays as a prior as wide as the change, which steadies what the window barely excites.
        misfit = order_statistic(np.abs(window.targets - window.design @ knowledge.system), window.observed)
        ratio = window.noise.deviation / np.maximum(misfit, window.noise.deviation)
        blank = self.frame.floor(max(self.layout.size * float(ratio[outputs].min()) ** 2, _NEGLIGIBLE))
        if self.method.hierarchical or outputs.all():
            knowledge = Knowledge.blank(knowledge.system, blank)
            self.extras.tallies[:] *= 0.0 if outputs.all() else window.usable.sum() / self.update.scalars[COUNT]
        else:
            knowledge.roots = np.where(outputs[:, None, None], blank, knowledge.per_output())
        self.extras.tallies[:, np.flatnonzero(outputs)] = 0.0
        self._rebuild(self._absorb(knowledge, window, cleaned, outputs))

    def extend(self, window: Window, cleaned: Cleaned, outputs: Mask) -> None:
        """Add a window that was not learnt from, in which the inputs vary in new ways."""
        knowledge = self.knowledge
        rows = np.vstack([np.sqrt(len(window.design)) * self.frame.root, window.design])
        self._set_frame(Frame.of(rows, window.centre))
        self._rebuild(self._absorb(knowledge, window, cleaned, outputs))

    def restore_outputs(self, outputs: Mask, system: Array) -> None:
        knowledge = self.knowledge
        knowledge.system[:, outputs] = system[:, outputs]
        self._rebuild(knowledge)

    def correct(self, journal: Array) -> None:
        """Give journal rows to the autoregression, and take up the correction that it arrives at."""
        assert self.autoregression is not None
        change = self.autoregression.absorb(journal) - self.filter_system
        self.extras.correction[: self.layout.size, : self.layout.n_outputs] = change
        self.extras.fade[0] = 1.0

    def remember(self, x: Array, window: Window, outputs: Mask, next_sample: int) -> None:
        """Fill the lags from a window's last rows, for the inputs and the given outputs."""
        lags = self.lags
        for ring, rows, columns in ((lags.inputs, x, slice(None)), (lags.outputs, window.repaired, outputs)):
            for back in range(1, min(len(ring), len(rows)) + 1):
                ring[(next_sample - back) % len(ring), columns] = rows[-back, columns]
        if self.layout.y_lags:
            lags.variances[:, outputs] = 0.0
            lags.low[outputs] = np.minimum(lags.low, window.repaired.min(axis=0))[outputs]
            lags.high[outputs] = np.maximum(lags.high, window.repaired.max(axis=0))[outputs]

    def _set_frame(self, frame: Frame) -> None:
        self.frame, self.floor = frame, frame.floor(_FLOOR[self.method.robust])
        unexcited = padded(frame.unexcited)[: self.layout.size - frame.rank]
        self.watch = self.watch._replace(unexcited=unexcited, tolerance=frame.unexcited_tolerance)

    def _absorb(
        self, knowledge: Knowledge, window: Window, cleaned: Cleaned, outputs: Mask, forgetting: float | None = None
    ) -> Knowledge:
        """Add the window's rows, for the given outputs, to `knowledge` and to the tallies."""
        forgetting, n_outputs = forgetting or self.options.forgetting, self.layout.n_outputs
        present = (window.observed & outputs).astype(float)
        weights = cleaned.weights * discounts(present, forgetting)
        residual = outputs * (cleaned.residual + window.design @ (window.system - knowledge.system))
        everywhere = discounts(np.ones_like(present), forgetting)
        learnt = knowledge.absorb(window.design, residual, everywhere if self.method.hierarchical else weights)

        left = cleaned.weights * (residual - window.design @ (learnt.system - knowledge.system))
        count = (present * cleaned.weights).sum(axis=0)
        freedom = count / np.maximum(count - window.frame.rank, 1e-300)
        with np.errstate(over="ignore", invalid="ignore"):
            weighted = discounts(present, forgetting) * left * freedom
            squares, lagged = (weighted * left).sum(axis=0), (weighted[1:] * left[:-1]).sum(axis=0)
        slopes = (weights * (cleaned.outliers == 0)).sum(axis=0)
        self.extras.tallies[:4, :n_outputs] += [weights.sum(axis=0), slopes, squares, lagged]

        gross = (np.abs(window.residual) > GROSS * self.noise.deviation) & window.observed
        share = gross.sum(axis=0) / np.maximum(window.observed.sum(axis=0), 1)
        self.watch.allowance[:n_outputs][outputs] = np.clip(share + 0.3, 0.4, 0.75)[outputs]
        return learnt

    def _build(self, knowledge: Knowledge) -> None:
        system, roots, forgetting = knowledge.system, knowledge.roots, self.options.forgetting
        if self.method.hierarchical:
            self._build_ho(system, roots[0], roots[0] @ system, float(knowledge.rows.max()))
        elif self.method.automatic or len(roots) > 1:
            self.update = new_separate(system, roots, self.floor, forgetting)
        else:
            self.update = new_shared(system, roots[0], self.floor, forgetting)

    def _build_ho(self, system: Array, rows: Array, targets: Array, count: float) -> None:
        self.update, basis = build_ho(self.options, self.frame, self.noise, system, rows, targets, count)
        self.extras = self.extras._replace(basis=basis)

    def _rebuild(self, knowledge: Knowledge) -> None:
        self._build(knowledge)
        if self.method.autoregressive:
            self._start_autoregression(knowledge)

    def _drop_statistics(self, knowledge: Knowledge, window: Window, cleaned: Cleaned) -> None:
        """Keep only the warm start's system, as the paper's recursions do."""
        self.extras.tallies[:] *= 1.0 / len(window.design)
        if self.method.hierarchical:
            last = window.design[-1:]
            self._build_ho(knowledge.system, last, last @ window.system + cleaned.residual[-1:], 1.0)
            return
        if self.options.precondition:
            root = self.frame.floor(1e-3)
        else:
            root = np.sqrt(0.1 / np.mean(self.noise.scaled_precision()[1] ** 2)) * np.eye(self.layout.size)
        self.floor = 1e-3 * root
        self._build(Knowledge.blank(knowledge.system, root))

    def _start_autoregression(self, knowledge: Knowledge) -> None:
        parts = (self.frame, self.noise.deviation, self.options.forgetting)
        self.autoregression = Autoregression.start(*parts, knowledge.system, knowledge.per_output())
        self.extras.fade[0] = 0.0
