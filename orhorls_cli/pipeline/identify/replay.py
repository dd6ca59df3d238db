"""This module simulates logs with an exported model and learns nothing, for `identify --load-model`.

The rows are placed on a grid of time that has the model's step. Each *stretch*, which is a run of rows with no hole in
time, starts from rest at its first inputs, unless its first readings clearly show another initial state.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...estimators.dynamics import POOR_FIT
from ...estimators.threads import one_thread
from ...files.exported_model import ExportedModel
from ...findings import Finding, as_json_entries
from ...plants.glitches import inliers, inliers_without_model
from ...plants.identification_data import SimulatedRecord
from ...plants.record import STEP_TOLERANCE, Experiment, Record, lay_out
from .identification import require_readings, scores_of, without_codes
from .logs import PlantLog


@dataclass(repr=False)
class Replay:
    """The simulation of a log by an exported model, as `identify` returns it when it is given `load_model`.

    Attributes
    ----------
    inputs : list of str
        The names of the log's inputs, in the model's order.
    outputs : list of str
        The names of the outputs, in the model's order.
    prediction : ndarray, shape (rows, outputs)
        The simulated outputs in each row of the log, with NaN for a row that was left out.
    validation : dict or None
        "free_run_fit" has each output's 100 (1 - |y - simulation| / |y - mean y|), without gaps and glitches (faulty
        readings). "rows" is the number of rows tested, and "unseen" is True. It is None if the log has no outputs.
    findings : list of Finding
        The warnings, such as of a poor fit, each with a `code`, a `message` and perhaps a `column`.
    warnings : list of str
        The messages of `findings`.
    notes : list of str
        Remarks on how the log was resampled to the model's sample time, such as rows that were sorted or left out.
    error_codes : dict
        For a column's name, the values such as -9999 that were taken for error codes and read as gaps.
    trace : SimulatedRecord
        The log on its grid of time, with its simulation and glitches. It is meant for the package's own use.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from orhorls_cli import identify
    >>> valve = np.repeat([0.0, 4, 1, 6, 2], 100)
    >>> plant = identify(valve, 3 * valve + np.random.default_rng(0).normal(0, 0.05, 500))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     plant.export(f"{folder}/model.json")
    ...     result = identify(np.repeat([1.0, 5.0], 20), load_model=f"{folder}/model.json")
    >>> result.prediction[[0, -1], 0].round().tolist()
    [3.0, 15.0]
    """

    inputs: list[str]
    outputs: list[str]
    trace: SimulatedRecord
    validation: dict[str, Any] | None
    error_codes: dict[str, list[float]]
    notes: list[str]
    findings: list[Finding]

    @property
    def warnings(self) -> list[str]:
        """The message of each of `findings`, which says in words what may be wrong with the simulation."""
        return [finding.message for finding in self.findings]

    @property
    def prediction(self) -> Array:
        """The simulated outputs (rows, outputs) in the log's own order, with NaN for a row that was left out."""
        return self.trace.by_row

    def summary(self) -> dict[str, Any]:
        """Return the simulation's entries of `orhorls identify --load-model --json`, as plain Python values.

        Most repeat the attribute of the same name. "samples" counts the log's rows, "sample_time" is the time step of
        the simulation's grid, and "outlier_fraction" is the share of the outputs' readings that were taken as faulty.
        """
        record = self.trace.record
        reading_count = np.isfinite(record.y).sum()
        return {
            "inputs": self.inputs,
            "outputs": self.outputs,
            "samples": len(record.points),
            "sample_time": record.step,
            "validation": self.validation,
            "outlier_fraction": float(self.trace.glitches.sum() / max(reading_count, 1)),
            "error_codes": self.error_codes,
            **as_json_entries(self.findings),
        }


def _on_the_models_grid(model: ExportedModel, experiments: list[Experiment], unit: str) -> tuple[Record, list[Finding]]:
    """Return the `experiments` on an even time grid with the model's sample time, and a warning if that is unclear.

    `unit` is that of the experiments' times. If either the model or the log counts time in rows, each row is one time
    step. An `InputError` is raised if the steps differ and only one of the two is in seconds.
    """
    record = lay_out(experiments)
    step = model.sample_time
    if step is None or abs(record.step / step - 1) < STEP_TOLERANCE:
        return record, []
    if unit == "rows":
        note = f"With no times, each row is taken as one step of {step:.6g}."
        return replace(record, notes=[*record.notes, note]), []
    if model.time_unit is None and step == 1:
        message = (
            f"the model does not say whether its step of 1 is a row, and these rows are {record.step:.6g} apart. Each "
            "is taken as one step. Export the model again to settle it."
        )
        return record, [Finding("model_step_unclear", message)]
    if model.time_unit is not None and (model.time_unit == "s") != (unit == "s"):
        raise InputError(
            f"the model's step is {step:.6g} in the unit {model.time_unit}, and these rows are {record.step:.6g} apart "
            f"in the unit {unit}. Give --time a column of the model's kind."
        )
    return lay_out(experiments, step), []


def _simulate(model: ExportedModel, record: Record) -> SimulatedRecord:
    """Return the model's simulation of each stretch of `record`, with the glitches that it reveals in the outputs.

    A stretch is a run of rows with no break in time. A glitch is a faulty reading, such as a spike or a stuck value.
    """
    simulation = np.zeros(record.y.shape)
    for rows in record.stretches:
        u = record.u[:, rows]
        y = record.y[:, rows]
        from_rest = model.system.simulate_from_rest(u)
        is_scored = np.array([inliers_without_model(output, u) for output in y])
        simulation[:, rows] = from_rest + model.system.initial_state_response(y - from_rest, is_scored)

    # Faulty readings are judged in units of the simulation's standard deviation, which the small terms keep above 0.
    peaks = np.abs(simulation).max(axis=1, keepdims=True)
    scales = simulation.std(axis=1, keepdims=True) + 1e-9 * peaks + 1e-300
    pairs = zip(record.y / scales, simulation / scales, strict=True)
    is_inlier = np.array([inliers(readings, simulated, is_validation=True) for readings, simulated in pairs])
    return SimulatedRecord(record, simulation, np.isfinite(record.y) & ~is_inlier)


def _fit_findings(outputs: list[str], simulated: SimulatedRecord, fits: list[float]) -> list[Finding]:
    """Return a warning for each of the named `outputs` that is blank, or whose free-run fit (in per cent) is poor.

    An output is blank if it has no readings. The fit is 100 (1 - |y - simulation| / |y - mean y|).
    """
    findings = []
    for name, readings, fit in zip(outputs, simulated.record.y, fits, strict=True):
        if not np.isfinite(readings).any():
            findings.append(Finding("blank_output", f"{name} is blank, so it has no fit.", name))
        elif not fit >= POOR_FIT:
            message = (
                f"the model's free run of {name} is poor here, with a fit of {max(fit, -999):.0f}%. The plant or its "
                "sensor has changed, or the inputs hardly move it in this log."
            )
            findings.append(Finding("poor_free_run", message, name))
    return findings


def replay(model: ExportedModel, logs: list[PlantLog], before: Array | None = None) -> Replay:
    """Return the simulation of the `logs` by an exported `model`, with its fit if they have outputs.

    The logs must have the model's columns, in the model's order. `before` (inputs,) holds the inputs' values before
    each log began, with NaN for an input that was as in the first row.
    """
    names = logs[0].source.columns
    for given, wanted, role in zip(names, model.columns, ("inputs", "outputs"), strict=True):
        if len(given) != len(wanted):
            raise InputError(f"the model's {role} are {listing(wanted)}, but {listing(given)} were given.")
    with one_thread(), np.errstate(all="ignore"):
        experiments = [log.experiment._replace(before=before) for log in logs]
        experiments, codes = without_codes(experiments, [*names.inputs, *names.outputs])
        require_readings(experiments, names.inputs)
        record, findings = _on_the_models_grid(model, experiments, logs[0].time_unit)
        trace = _simulate(model, record)
        validation = None
        if any(log.source.has_outputs for log in logs):
            scores = scores_of(trace)
            validation = scores | {"unseen": True}
            findings += _fit_findings(names.outputs, trace, scores["free_run_fit"])
    notes = list(record.notes)
    if validation is None and before is None:
        notes.append("The plant is taken to be at rest at the first inputs. If they had just moved, give --before.")
    return Replay(names.inputs, names.outputs, trace, validation, codes, notes, findings)
