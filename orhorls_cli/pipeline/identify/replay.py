"""Simulating logs with an exported model, which learns nothing: `identify --load-model`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...estimators.dynamics import POOR_FIT
from ...estimators.threads import one_thread
from ...files.exported_model import ExportedModel
from ...findings import Finding, as_json_entries
from ...plants.glitches import inliers, inliers_alone
from ...plants.record import Experiment, Record, lay_out
from ...plants.stage import Trace
from .identification import require_readings, scores_of, without_codes
from .logs import PlantLog


@dataclass(repr=False)
class Replay:
    """The public members are `inputs`, `outputs`, `prediction`, `validation`, `findings` and `warnings`."""

    inputs: list[str]
    outputs: list[str]
    trace: Trace
    validation: dict[str, Any] | None
    """None where the log has no outputs."""
    error_codes: dict[str, list[float]]
    notes: list[str]
    findings: list[Finding]

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    @property
    def prediction(self) -> Array:
        """(rows, outputs), with NaN for a row that was left out."""
        return self.trace.by_row

    def summary(self) -> dict[str, Any]:
        """What `identify --load-model --json` prints."""
        record = self.trace.record
        return {
            "inputs": self.inputs,
            "outputs": self.outputs,
            "samples": len(record.points),
            "sample_time": record.step,
            "validation": self.validation,
            "outlier_fraction": float(self.trace.glitches.sum() / max(np.isfinite(record.y).sum(), 1)),
            "error_codes": self.error_codes,
            **as_json_entries(self.findings),
        }


def _on_the_models_grid(model: ExportedModel, experiments: list[Experiment], unit: str) -> tuple[Record, list[Finding]]:
    """Where the model or the log counts in rows, a row is a step."""
    record = lay_out(experiments)
    step = model.sample_time
    if step is None or abs(record.step / step - 1) < 0.01:
        return record, []
    if unit == "rows":
        return replace(
            record, notes=[*record.notes, f"With no times, each row is taken as one step of {step:.6g}."]
        ), []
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


def _simulated(model: ExportedModel, record: Record) -> Trace:
    simulation = np.zeros(record.y.shape)
    for rows in record.stretches:
        u = record.u[:, rows]
        y = record.y[:, rows]
        from_rest = model.system.from_rest(u)
        is_scored = np.array([inliers_alone(each, u) for each in y])
        simulation[:, rows] = from_rest + model.system.start_correction(y - from_rest, is_scored)
    sizes = simulation.std(axis=1, keepdims=True) + 1e-9 * np.abs(simulation).max(axis=1, keepdims=True) + 1e-300
    pairs = zip(record.y / sizes, simulation / sizes, strict=True)
    is_good = np.array([inliers(readings, run, gross=False) for readings, run in pairs])
    return Trace(record, simulation, np.isfinite(record.y) & ~is_good)


def _about_fits(outputs: list[str], trace: Trace, fits: list[float]) -> list[Finding]:
    found = []
    for name, readings, fit in zip(outputs, trace.record.y, fits, strict=True):
        if not np.isfinite(readings).any():
            found.append(Finding("blank_output", f"{name} is blank, so it has no fit.", name))
        elif not fit >= POOR_FIT:
            message = (
                f"the model's free run of {name} is poor here, with a fit of {max(fit, -999):.0f}%. The plant or its "
                "sensor has changed, or the inputs hardly move it in this log."
            )
            found.append(Finding("poor_free_run", message, name))
    return found


def replay(model: ExportedModel, logs: list[PlantLog], before: Array | None = None) -> Replay:
    """The `logs` have the model's columns, in its order. `before` is as in an `Experiment`."""
    names = logs[0].source.columns
    for own, wanted, what in zip(names, model.columns, ("inputs", "outputs"), strict=True):
        if len(own) != len(wanted):
            raise InputError(f"the model's {what} are {listing(wanted)}, but {listing(own)} were given.")
    with one_thread(), np.errstate(all="ignore"):
        experiments = [log.experiment._replace(before=before) for log in logs]
        experiments, codes = without_codes(experiments, [*names.inputs, *names.outputs])
        require_readings(experiments, names.inputs)
        record, findings = _on_the_models_grid(model, experiments, logs[0].time_unit)
        trace = _simulated(model, record)
        validation = None
        if any(log.source.has_outputs for log in logs):
            scores = scores_of(trace)
            validation = scores | {"unseen": True}
            findings += _about_fits(names.outputs, trace, scores["free_run_fit"])
    return Replay(names.inputs, names.outputs, trace, validation, codes, record.notes, findings)
