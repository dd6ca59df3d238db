"""Making the estimator that `run` asks for: a new one, or a saved one checked against the flags and data."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..api import Estimator
from ..arrays import Array
from ..errors import InputError, listing
from ..estimators.complex_model import bind_complex
from ..estimators.options import checked_covariance, flag, honours, parse_prior, resolve
from ..estimators.plain.estimator import PlainCore
from ..experiments.contenders import Contender
from ..files.columns import matching
from ..files.opening import read_matrix
from ..files.source import Columns, Origin, SavedColumns, Source


def _of_parts(covariance: Array, source: Source) -> Array:
    """The covariance of the real columns that the estimator sees."""
    if source.complex_columns is None:
        return covariance
    return source.complex_columns.outputs.real_covariance(np.atleast_2d(covariance))


def _given_covariance(path: Path, source: Source) -> Array:
    """The matrix in the file. A number that names no file is the variance of each output's uncorrelated noise."""
    if not path.exists():
        with contextlib.suppress(ValueError):
            return np.diag(np.full(len(source.columns.outputs), float(str(path))))
    return read_matrix(path, any(source.complex_outputs))


def use_covariance(source: Source, path: Path | None, wanted: bool) -> None:
    """Leave in `source.noise_cov` the checked covariance of `--noise-cov`, or the file's own if it is `wanted`."""
    if path is not None:
        matrix = _of_parts(_given_covariance(path, source), source)
        source.noise_cov = checked_covariance(matrix, f"the noise covariance in {path}")
        size = len(source.noise_cov)
        if size != len(source.outputs):
            raise InputError(
                f"{path}: the noise covariance is {size} x {size}, but there are {len(source.columns.outputs)} outputs."
            )
    elif wanted and source.noise_cov is not None:
        matrix = _of_parts(source.noise_cov, source)
        source.noise_cov = checked_covariance(matrix, f"{source.name}: the covariance /noise_cov")
    else:
        source.noise_cov = None


def file_defaults(source: Source, contenders: list[Contender], options: Mapping[str, Any]) -> dict[str, Any]:
    """The forgetting factor and prior that the file asks for, where no flag overrules them. Adds a note."""
    taken = {}
    for name, value in source.defaults.items():
        able = [each for each in contenders if each.takes_default(name) and name not in each.own_options]
        if able and name not in options:
            try:
                able[0].check({name: value})
            except InputError as error:
                raise InputError(f"{source.name}: its attribute '{name}' is not valid: {error}") from error
            taken[name] = value
    if said := [f"{flag(name)} {value}" for name, value in taken.items() if value not in (1, "none")]:
        source.remarks.notes.append(f"Using {' and '.join(said)}, from {source.name}.")
    return taken


class PlainEstimator(PlainCore, Estimator):
    """A plain class, with the names of its columns and the export that `run` needs."""


def new_estimator(
    contender: Contender, options: Mapping[str, Any], noise_cov: Path | None, source: Source
) -> Estimator:
    spec = contender.method
    needs_covariance = spec.solver is not None or (spec.robust and options.get("warmup") == 0)
    use_covariance(source, noise_cov, wanted=needs_covariance)
    options = file_defaults(source, [contender], options) | dict(options)
    shared = {"noise_cov": source.noise_cov, **contender.method_options(options)}
    if contender.source is None:
        estimator = Estimator(spec.name, **shared)
    else:
        estimator = PlainEstimator(contender.label, contender.source.load(), contender.settings(options), **shared)
    _bind(estimator, source)
    estimator.columns = source.columns if source.named else None
    estimator.origin = source.origin
    return estimator


def _bind(estimator: Estimator, source: Source) -> None:
    if estimator.layout is None and source.complex_columns is not None:
        bind_complex(estimator, source.complex_columns)
    if estimator.complex_columns != source.complex_columns:
        raise InputError(f"its complex inputs and outputs are not those of {source.name}.")
    estimator.bind(len(source.inputs), len(source.outputs))


def saved_columns(estimator: Estimator, frozen: bool) -> SavedColumns | None:
    """What a loaded estimator knows of its columns. None if it has seen no data."""
    if estimator.layout is None:
        return None
    columns = estimator.complex_columns
    complex_outputs = columns.outputs.is_complex if columns else (False,) * estimator.layout.n_outputs
    return SavedColumns(estimator.columns, estimator.origin or Origin(), complex_outputs, outputs_optional=frozen)


def check_saved(
    estimator: Estimator,
    path: Path,
    method: str | None,
    options: Mapping[str, Any],
    noise_cov: Path | None,
    source: Source,
) -> None:
    """Flags that are left out come from the state at `path`. Any that is given must agree with it."""

    def refuse(difference: str) -> InputError:
        return InputError(f"{path} does not match this run: {difference}")

    if method is not None and method != estimator.method:
        raise refuse(f"it holds --method {estimator.method}, not {method}. Leave the flag out.")
    saved = estimator.options.as_given()
    for name, value in options.items():
        if not honours(estimator.spec, name):
            resolve(estimator.spec, {name: value})
        elif parse_prior(value) != parse_prior(saved[name]) if name == "prior" else value != saved[name]:
            had = (
                f"without {flag(name)}"
                if saved[name] is None or isinstance(value, bool)
                else f"with {flag(name)} {saved[name]}"
            )
            had = f"with {flag(name)}" if value is False and name != "precondition" else had
            asked = "" if isinstance(value, bool) else f", not {value}"
            raise refuse(f"it was saved {had}{asked}. Leave the flag out, or start afresh.")
    try:
        _bind(estimator, source)
    except InputError as error:
        raise refuse(str(error)) from error
    if estimator.columns is not None and source.named:
        for kind, old, new in zip(Columns._fields, estimator.columns, source.columns, strict=True):
            if not all(matching(name, [other]) for name, other in zip(old, new, strict=True)):
                raise refuse(f"its {kind} are {listing(old)}, but those of {source.name} are {listing(new)}.")
    estimator.origin = estimator.origin or source.origin
    saved_rate = estimator.origin.rate
    if source.sound is not None and saved_rate not in (None, source.sound.rate):
        raise refuse(f"it was learnt at a sample rate of {saved_rate:,} Hz, not {source.sound.rate:,} Hz.")
    if noise_cov is not None:
        use_covariance(source, noise_cov, wanted=True)
        if not np.array_equal(np.asarray(source.noise_cov), np.asarray(estimator.given_covariance)):
            raise refuse(f"it was not saved with the noise covariance in {noise_cov}. Leave --noise-cov out.")
