"""The public estimator: the streaming core, and its state file."""

import os
from pathlib import Path
from typing import Any, Self

from .arrays import Array, as_real
from .errors import InputError
from .estimators.estimator import Core, Step, paired
from .estimators.methods import DEFAULT_METHOD
from .estimators.options import resolve
from .files.outputs.export import write_model
from .files.source import Block, Columns
from .files.state.translation import load_state, save_state


class Estimator(Core):
    """Learns `y = F x + outliers + noise`, one sample at a time.

    `method` is one of those that `orhorls methods` lists. `noise_cov` (outputs, outputs) is estimated from
    the warm-up if it is not given. The other keywords are the flags of `orhorls run`, with underscores;
    `--lambda` is `outlier_weight`. Bad input raises `ValueError`, and divergence `RuntimeError`.

    The public members are `update`, `predict`, `system`, `intercept`, `std_error`, `changes`, `method`,
    `parameters`, `samples`, `memory`, `gain`, `poles`, `stable`, `state_space`, `export`, `validate`, `save`
    and `load`. With `auto=True`, the first block given to `update` chooses the options that were left out.

    >>> from orhorls_cli import Estimator, simulate
    >>> data = simulate("dense-20db", seed=1)
    >>> estimator = Estimator("or-rls-auto")
    >>> step = estimator.update(data.x, data.y)
    >>> bool(abs(estimator.system - data.system).max() < 0.01)
    True
    """

    columns: Columns | None = None
    """The names of the inputs and outputs, where the data had any."""

    def __init__(
        self, method: str = DEFAULT_METHOD, *, noise_cov: Any = None, auto: bool = False, **options: Any
    ) -> None:
        super().__init__(method, noise_cov=noise_cov, **options)
        self._given = {name: value for name, value in options.items() if value is not None} if auto else None

    def process(self, x: Array, y: Array, learn: bool = True, observe: Any = None) -> Step:
        if self._given is not None:
            from .estimators.choice.options import HEAD_ROWS, choose_options

            choice = choose_options(x[:HEAD_ROWS], y[:HEAD_ROWS], self.method, self._given, len(x) > HEAD_ROWS)
            self.options, self._given = resolve(self.spec, self._given | choice.options), None
        return super().process(x, y, learn, observe)

    @property
    def gain(self) -> Array:
        """(outputs, inputs): how far each output settles for a unit step of each input."""
        return self.dynamics().gain

    @property
    def poles(self) -> Any:
        """Complex, the largest first. There are none without `y_lags`."""
        return self.dynamics().poles

    @property
    def stable(self) -> bool:
        return self.dynamics().radius < 1

    def state_space(self) -> dict[str, Array]:
        """`A`, `B`, `C`, `D`, `input_offset` and `output_offset`, as `--export` writes them."""
        return self.dynamics().state_space(*self.settled().model.centres)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write them, and the names, as .mat, .npz or .json."""
        layout = self.settled().model.layout
        counts = {"x": layout.n_inputs, "y": layout.n_outputs}
        numbered = Columns(*([f"{letter}{i + 1}" for i in range(count)] for letter, count in counts.items()))
        write_model(Path(path), self.state_space(), self.columns or numbered)

    def validate(self, x: Any, y: Any) -> dict[str, Any]:
        """Test the model on other consecutive rows, x (n, inputs) and y (n, outputs), as `--validate` does."""
        from .pipeline.validation import Validation

        model, (x, y) = self.dynamics(), paired(as_real(x, "x"), as_real(y, "y"))
        self.bind(x.shape[1], y.shape[1])
        validation = Validation(model.layout, model.layout.reach)
        validation.models.append(model)
        validation.feed(Block(x, y))
        validation.finish()
        return validation.summary()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state file that `load` and `--load-state` continue from, bit for bit."""
        if self._given is not None:
            raise InputError("auto=True has chosen nothing yet, so there is nothing to save. Call update first.")
        save_state(Path(path), self, self.columns)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Continue from a file that `save` or `--save-state` wrote."""
        estimator, columns = load_state(Path(path), cls)
        estimator.columns = columns
        return estimator
