"""This module defines `Plant`, the identified model that `identify` returns."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, as_real
from ...errors import InputError, listing
from ...estimators.dynamics import forward_filled
from ...estimators.threads import one_thread
from ...files.outputs.export import write_model
from ...files.source import Columns
from ...findings import Finding, as_json_entries
from ...frames import Frame, is_frame
from ...plants.export import state_space_of
from ...plants.identification_data import SimulatedRecord
from ...plants.model import PlantModel
from ...plants.process import ProcessModel


@dataclass(repr=False)
class Plant:
    """A linear model that simulates a plant's outputs from its inputs, as `identify` returns it.

    Attributes
    ----------
    inputs : list of str
        The names of the model's inputs.
    outputs : list of str
        The names of the model's outputs.
    left_out : dict
        For the name of each column that was not taken as an input, the reason in words.
    sample_time : float
        The time between two rows of the model, in `time_unit`.
    time_unit : str
        The unit of all times: "s", "rows", or the name of a time column of plain numbers.
    gain, gain_std_error : ndarray, shape (outputs, inputs)
        The steady-state gains and their standard errors, with NaN where an output integrates an input.
    channels : list of dict
        The gain or slope, time constants, leads and dead time from each input to each output.
    poles : ndarray of complex
        The model's discrete-time poles, the largest first.
    stable : bool
        False if the model has an integrator.
    validation : dict
        "free_run_fit" has each output's 100 (1 - |y - simulation| / |y - mean y|), without gaps and glitches (faulty
        readings). "rows" is the number of rows tested, and "unseen" says whether they were held out of the fit.
    findings : list of Finding
        The reasons not to trust the model, each with a `code`, a `message` and perhaps a `column`.
    warnings : list of str
        The messages of `findings`.
    notes : list of str
        Remarks on how the log was read, such as rows that were sorted or left out.
    error_codes : dict
        For a column's name, the values such as -9999 that were taken for error codes and read as gaps.
    model : PlantModel
        The fits behind the other attributes. It is meant for the package's own use.
    trace : SimulatedRecord
        The log on its grid of time, with its simulation and glitches. It is meant for the package's own use.
    test : SimulatedRecord or None
        The log of the command's `--test`, with its simulation and glitches. It is meant for the package's own use.

    Examples
    --------
    >>> import numpy as np
    >>> from orhorls_cli import identify
    >>> valve = np.repeat([0.0, 4, 1, 6, 2], 100)
    >>> plant = identify(valve, 3 * valve + np.random.default_rng(0).normal(0, 0.05, 500))
    >>> plant.inputs, plant.outputs, plant.gain.round(1).tolist()
    (['x1'], ['y1'], [[3.0]])
    """

    model: PlantModel
    inputs: list[str]
    outputs: list[str]
    left_out: dict[str, str]
    trace: SimulatedRecord
    validation: dict[str, Any]
    error_codes: dict[str, list[float]]
    time_unit: str
    test: SimulatedRecord | None = None
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """The message of each of `findings`, which says in words why the model should not be trusted."""
        return [finding.message for finding in self.findings]

    @property
    def sample_time(self) -> float:
        """The time between two rows of the model, in `time_unit`."""
        return self.model.step

    @property
    def gain(self) -> Array:
        """How far each output settles for a step of 1 in each input, as (outputs, inputs). An integrator has NaN."""
        return np.where(self.model.integrates, np.nan, self.model.gains_or_slopes.values)

    @property
    def gain_std_error(self) -> Array:
        """The standard errors (outputs, inputs) of `gain`, with NaN for an integrator or a constant input.

        If the plant is linear, the true gain is within two standard errors about 95 times in 100. The error also covers
        other simple models that fitted about as well.
        """
        errors = [channel.get("gain_std_error", math.nan) for channel in self.channels]
        return np.reshape(errors, self.gain.shape)

    @property
    def channels(self) -> list[dict[str, Any]]:
        """A dict for each output and each of its inputs in turn, with the formula gain Π(1 + lead s) / Π(1 + lag s).

        The keys are these, with all times in `time_unit`:

        - "input" and "output": the names.
        - "gain" and "gain_std_error". An integrator has "slope" and "slope_std_error" instead, per unit of time.
        - "time_constants": the formula's lags, the slowest first.
        - "leads": the time constants of its zeros. A negative one means that the output first goes the wrong way.
        - "dead_time": how long nothing happens after a step.
        - "formula_error": the relative RMS distance of the formula's step response from the model's. Over 0.05, the
          formula does not fit, and "time_constants" lists only the model's main poles.
        - "periods": the periods of those main poles that oscillate.
        """
        return [
            {"input": input_name, "output": output_name, **self.model.channel(output, j)}
            for output, output_name in enumerate(self.outputs)
            for j, input_name in enumerate(self.inputs)
        ]

    @property
    def poles(self) -> Any:
        """The discrete-time poles of all outputs as a complex array, the largest first, without those of dead times."""
        return self.model.poles

    @property
    def stable(self) -> bool:
        """Whether every output settles after a step, which is False only if the model has an integrator."""
        return not self.model.integrates.any()

    def simulate(self, x: Any) -> Array:
        """Simulate the outputs for the inputs `x`, with the plant at rest at their first row.

        Parameters
        ----------
        x : array_like or data frame, shape (rows,) or (rows, inputs)
            The inputs, in rows that are `sample_time` apart. A gap (NaN) holds the last value. If a frame has all the
            names in `inputs`, those columns are used. Otherwise the columns must be in the order of `inputs`.

        Returns
        -------
        ndarray, shape (rows, outputs)
            The simulated outputs. One that integrates starts from the level at which the identified log began.
        """
        if is_frame(x):
            frame = Frame(x, "x")
            names = [str(name) for name in frame.names]
            if set(self.inputs) <= set(names):
                x = frame.numbers([names.index(name) for name in self.inputs])
        x = as_columns(x, "x")
        if x.shape[1] != len(self.inputs) or not np.isfinite(x).any(axis=0).all():
            raise InputError(
                f"x must have values in a column for each of {listing(self.inputs)}; its shape is {x.shape}."
            )
        return self.model.simulate_from_rest(forward_filled(x).T).T

    def state_space(self) -> dict[str, Array]:
        """Return the model in state space, with a step of `sample_time`, as `export` writes it.

        Returns
        -------
        dict of ndarray
            "A", "B", "C", "D", "input_offset", "output_offset" and "initial_state", for the equations::

                s[n+1] = A s[n] + B (x[n] - input_offset)
                y[n]   = C s[n] + D (x[n] - input_offset) + output_offset

            The offsets are a steady state at the log's first inputs, or where an integrator balances. From
            s[0] = initial_state, the equations repeat the simulation of the log up to its first break in time. Each
            row of dead time is a state, so a model with fewer states may exist.
        """
        with one_thread():
            return state_space_of(self.model)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, which control tools can read and `identify` can take as `load_model`.

        The file holds the arrays of `state_space`, "input_names", "output_names", "format_version", "time_unit", and
        the model's step as both "dt" and "sample_time".

        Parameters
        ----------
        path : str or path
            The file to write. Its suffix chooses the format: .mat, .npz or .json.
        """
        columns = Columns(self.inputs, self.outputs)
        step = self.sample_time
        write_model(Path(path), self.state_space(), columns, self.time_unit, dt=step, sample_time=step)

    def summary(self) -> dict[str, Any]:
        """Return the model's entries of `orhorls identify --json`, as plain lists, numbers and strings.

        Most repeat the attribute of the same name. "samples" counts the log's rows, "models" has "process" (gains, time
        constants and dead times) or a number of poles for each output, "poles" has [real, imaginary] pairs, and
        "outlier_fraction" is the share of the outputs' readings that were taken as faulty.
        """
        record = self.trace.record
        structures = [fit.structure for fit in self.model.fits]
        return {
            "inputs": self.inputs,
            "outputs": self.outputs,
            "left_out": self.left_out,
            "samples": len(record.points),
            "sample_time": self.sample_time,
            "models": [
                "process" if isinstance(structure, ProcessModel) else structure.order for structure in structures
            ],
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
    """Return `values` as a float64 array (rows, columns), in which a vector becomes one column.

    An `InputError` that calls the values `what` is raised if they are empty, or are neither a vector nor a matrix.
    """
    array = as_real(values, what)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{what} must have rows and columns, but its shape is {array.shape}.")
    return array.reshape(len(array), -1)
