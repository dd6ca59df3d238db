"""This module sets up a command's estimator: a new one, or a saved one that is checked against the flags and data."""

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


def _real_covariance(covariance: Array, source: Source) -> Array:
    """Return the covariance of the real columns that the estimator sees, given the `covariance` of the outputs.

    The two differ only for complex data, where an output is split into its real and imaginary parts.
    """
    if source.complex_columns is None:
        return covariance
    return source.complex_columns.outputs.real_covariance(np.atleast_2d(covariance))


def _given_covariance(path: Path, source: Source) -> Array:
    """Return the matrix that `--noise-cov` gives, which is normally read from the file `path`.

    If `path` is a number and names no file, it is the variance of every output's noise, and the matrix is diagonal.
    """
    if not path.exists():
        with contextlib.suppress(ValueError):
            return np.diag(np.full(len(source.columns.outputs), float(str(path))))
    return read_matrix(path, any(source.complex_outputs))


def use_covariance(source: Source, path: Path | None, wanted: bool) -> None:
    """Set `source.noise_cov` to the checked noise covariance that the estimator is to get, or to None.

    The matrix of `--noise-cov`, whose value is `path`, comes first. Without that flag, the data file's own covariance
    is kept only if it is `wanted`.
    """
    if path is not None:
        matrix = _real_covariance(_given_covariance(path, source), source)
        source.noise_cov = checked_covariance(matrix, f"the noise covariance in {path}")
        size = len(source.noise_cov)
        if size != len(source.outputs):
            raise InputError(
                f"{path}: the noise covariance is {size} x {size}, but there are {len(source.columns.outputs)} outputs."
            )
    elif wanted and source.noise_cov is not None:
        matrix = _real_covariance(source.noise_cov, source)
        source.noise_cov = checked_covariance(matrix, f"{source.name}: the covariance /noise_cov")
    else:
        source.noise_cov = None


def file_defaults(source: Source, contenders: list[Contender], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, such as the forgetting factor and the prior, that are taken from the data file's attributes.

    The attributes are metadata, such as `simulate` stores in an HDF5 file. One is taken if some method in `contenders`
    can use it, and the flags in `options` do not set it. A note that names the values is added to `source.remarks`,
    except for those that change nothing: a factor of 1, and no prior.
    """
    taken = {}
    for name, value in source.defaults.items():
        takers = [each for each in contenders if each.takes_default(name) and name not in each.own_options]
        if takers and name not in options:
            try:
                takers[0].check({name: value})
            except InputError as error:
                raise InputError(f"{source.name}: its attribute '{name}' is not valid: {error}") from error
            taken[name] = value
    noteworthy = [f"{flag(name)} {value}" for name, value in taken.items() if value not in (1, "none")]
    if noteworthy:
        source.remarks.notes.append(f"Using {' and '.join(noteworthy)}, from {source.name}.")
    return taken


class PlainEstimator(PlainCore, Estimator):
    """An estimator that runs a filter written in Python, with the column names and the model export of `Estimator`.

    The filter is a user's own class, or a baseline (a bundled NumPy reference filter).
    """


def new_estimator(
    contender: Contender, options: Mapping[str, Any], noise_cov: Path | None, source: Source
) -> Estimator:
    """Return a new estimator that runs the method `contender` with `options`, set up for the columns of `source`.

    The data file's own defaults fill in options that were left out. `noise_cov` is the value of `--noise-cov`.
    """
    spec = contender.method
    needs_covariance = spec.solver is not None or (spec.robust and options.get("warmup") == 0)
    use_covariance(source, noise_cov, wanted=needs_covariance)
    options = file_defaults(source, [contender], options) | dict(options)
    estimator_arguments = {"noise_cov": source.noise_cov, **contender.method_options(options)}
    if contender.source is None:
        estimator = Estimator(spec.name, **estimator_arguments)
    else:
        estimator = PlainEstimator(
            contender.label, contender.source.load(), contender.settings(options), **estimator_arguments
        )
    _bind(estimator, source)
    estimator.columns = source.columns if source.named else None
    estimator.origin = source.origin
    return estimator


def _bind(estimator: Estimator, source: Source) -> None:
    """Fix the estimator's inputs and outputs as those of `source`. Raise InputError if it already has other ones."""
    if estimator.layout is None and source.complex_columns is not None:
        bind_complex(estimator, source.complex_columns)
    if estimator.complex_columns != source.complex_columns:
        raise InputError(f"its complex inputs and outputs are not those of {source.name}.")
    estimator.bind(len(source.inputs), len(source.outputs))


def saved_columns(estimator: Estimator, frozen: bool) -> SavedColumns | None:
    """Return what a loaded estimator knows of its columns, so that a reader can find them in a new file.

    Return None if it has seen no data. `frozen` means that learning is switched off and the model only predicts, so the
    new file need not have the outputs.
    """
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
    """Set up the `estimator`, loaded from `path`, for the columns of `source`. Raise InputError if it does not suit.

    `method`, `options` and `noise_cov` are the flags that were given, each of which must agree with the saved state.
    The columns of `source`, and its sample rate if it is sound, must also be those that the state was learnt on.
    """

    def mismatch(difference: str) -> InputError:
        return InputError(f"{path} does not match this run: {difference}")

    if method is not None and method != estimator.method:
        raise mismatch(f"it holds --method {estimator.method}, not {method}. Leave the flag out.")

    saved = estimator.options.as_given()
    for name, value in options.items():
        if not honours(estimator.spec, name):
            resolve(estimator.spec, {name: value})  # This refuses the option, unless its value has no effect.
        elif _option_differs(name, value, saved[name]):
            raise mismatch(_describe_difference(name, value, saved[name]))

    try:
        _bind(estimator, source)
    except InputError as error:
        raise mismatch(str(error)) from error
    if estimator.columns is not None and source.named:
        for kind, old, new in zip(Columns._fields, estimator.columns, source.columns, strict=True):
            if not all(matching(name, [other]) for name, other in zip(old, new, strict=True)):
                raise mismatch(f"its {kind} are {listing(old)}, but those of {source.name} are {listing(new)}.")

    if estimator.origin is None:
        estimator.origin = source.origin
    saved_rate = estimator.origin.rate
    if source.sound is not None and saved_rate not in (None, source.sound.rate):
        raise mismatch(f"it was learnt at a sample rate of {saved_rate:,} Hz, not {source.sound.rate:,} Hz.")

    if noise_cov is not None:
        use_covariance(source, noise_cov, wanted=True)
        if not np.array_equal(np.asarray(source.noise_cov), np.asarray(estimator.given_covariance)):
            raise mismatch(f"it was not saved with the noise covariance in {noise_cov}. Leave --noise-cov out.")


def _option_differs(name: str, value: Any, saved_value: Any) -> bool:
    """Return whether an option's given `value` differs from its saved one. A "prior" is compared after parsing."""
    if name == "prior":
        return parse_prior(value) != parse_prior(saved_value)
    return value != saved_value


def _describe_difference(name: str, value: Any, saved_value: Any) -> str:
    """Return the message for an option that is given as `value`, though the state was saved with `saved_value`."""
    is_switch = isinstance(value, bool)
    # The option `precondition` is False when its flag, --literal, is given. Other switches are False when turned off.
    if value is False and name != "precondition":
        how_saved = f"with {flag(name)}"
    elif is_switch or saved_value is None:
        how_saved = f"without {flag(name)}"
    else:
        how_saved = f"with {flag(name)} {saved_value}"
    contrast = "" if is_switch else f", not {value}"
    return f"it was saved {how_saved}{contrast}. Leave the flag out, or start afresh."
