"""The public estimator: the streaming core, and its state file."""

import os
from pathlib import Path
from typing import Self

from .estimators.estimator import Core
from .files.source import Columns
from .files.state.translation import load_state, save_state


class Estimator(Core):
    """Learns `y = F x + outliers + noise`, one sample at a time.

    `method` is one of those that `orhorls methods` lists. `noise_cov` (outputs, outputs) is estimated from
    the warm-up if it is not given. The other keywords are the flags of `orhorls run`, with underscores;
    `--lambda` is `outlier_weight`. Bad input raises `ValueError`, and divergence `RuntimeError`.

    The public members are `update`, `predict`, `system`, `intercept`, `std_error`, `changes`, `method`,
    `parameters`, `samples`, `save` and `load`.

    >>> from orhorls_cli import Estimator, simulate
    >>> data = simulate("dense-20db", seed=1)
    >>> estimator = Estimator("or-rls-auto")
    >>> step = estimator.update(data.x, data.y)
    >>> bool(abs(estimator.system - data.system).max() < 0.01)
    True
    """

    columns: Columns | None = None
    """The names of the inputs and outputs, where the data had any."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state file that `load` and `--load-state` continue from, bit for bit."""
        save_state(Path(path), self, self.columns)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Continue from a file that `save` or `--save-state` wrote."""
        estimator, columns = load_state(Path(path), cls)
        estimator.columns = columns
        return estimator
