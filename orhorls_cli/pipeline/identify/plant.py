"""What `identify` returns."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, as_real
from ...errors import InputError, listing
from ...estimators.dynamics import held_over_gaps
from ...estimators.threads import one_thread
from ...files.outputs.export import write_model
from ...files.source import Columns
from ...findings import Finding, as_json_entries
from ...frames import Frame, is_frame
from ...plants.model import Model
from ...plants.process import Process
from ...plants.stage import Trace


@dataclass(repr=False)
class Plant:
    """A model that simulates. Times are in the unit of `sample_time`.

    The public members are `inputs`, `outputs`, `left_out`, `sample_time`, `gain`, `gain_std_error`, `channels`,
    `poles`, `stable`, `validation`, `warnings`, `findings`, `simulate`, `state_space` and `export`.
    """

    model: Model
    inputs: list[str]
    outputs: list[str]
    left_out: dict[str, str]
    trace: Trace
    validation: dict[str, Any]
    error_codes: dict[str, list[float]]
    time_unit: str
    test: Trace | None = None
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """The messages of the `findings`."""
        return [finding.message for finding in self.findings]

    @property
    def sample_time(self) -> float:
        return self.model.step

    @property
    def gain(self) -> Array:
        """(outputs, inputs), with NaN where it integrates."""
        return np.where(self.model.integrates, np.nan, self.model.effects[0])

    @property
    def gain_std_error(self) -> Array:
        errors = [each.get("gain_std_error", math.nan) for each in self.channels]
        return np.reshape(errors, self.gain.shape)

    @property
    def channels(self) -> list[dict[str, Any]]:
        """For each output and input: `gain` or `slope` with its error, `time_constants`, `leads` and `dead_time`."""
        return [
            {"input": name, "output": output, **self.model.channel(at, j)}
            for at, output in enumerate(self.outputs)
            for j, name in enumerate(self.inputs)
        ]

    @property
    def poles(self) -> Any:
        return self.model.poles

    @property
    def stable(self) -> bool:
        """False if it integrates."""
        return not self.model.integrates.any()

    def simulate(self, x: Any) -> Array:
        """(rows, outputs) for inputs (rows, inputs) that are `sample_time` apart, from rest at their first row."""
        if is_frame(x) and set(self.inputs) <= set(names := list(map(str, (frame := Frame(x, "x")).names))):
            x = frame.numbers(list(map(names.index, self.inputs)))
        x = as_columns(x, "x")
        if x.shape[1] != len(self.inputs) or not np.isfinite(x).any(axis=0).all():
            raise InputError(
                f"x must have values in a column for each of {listing(self.inputs)}; its shape is {x.shape}."
            )
        return self.model.from_rest(held_over_gaps(x).T).T

    def state_space(self) -> dict[str, Array]:
        """`A`, `B`, `C`, `D`, `input_offset`, `output_offset` and `initial_state`, as `--export` writes them."""
        with one_thread():
            return self.model.state_space()

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write them, and the names, as .mat, .npz or .json."""
        columns = Columns(self.inputs, self.outputs)
        step = self.sample_time
        write_model(Path(path), self.state_space(), columns, self.time_unit, dt=step, sample_time=step)

    def summary(self) -> dict[str, Any]:
        """What `identify --json` prints."""
        shapes, record = [fit.shape for fit in self.model.fits], self.trace.record
        return {
            "inputs": self.inputs,
            "outputs": self.outputs,
            "left_out": self.left_out,
            "samples": len(record.points),
            "sample_time": self.sample_time,
            "models": ["process" if isinstance(each, Process) else len(each.angles) for each in shapes],
            "gain": self.gain.tolist(),
            "gain_std_error": self.gain_std_error.tolist(),
            "channels": self.channels,
            "poles": [[pole.real, pole.imag] for pole in self.poles.tolist()],
            "stable": self.stable,
            "validation": self.validation,
            "outlier_fraction": float(self.trace.glitches.sum() / np.isfinite(record.y).sum()),
            "error_codes": self.error_codes,
            **as_json_entries(self.findings),
        }


def as_columns(values: Any, what: str) -> Array:
    array = as_real(values, what)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{what} must have rows and columns, but its shape is {array.shape}.")
    return array.reshape(len(array), -1)
