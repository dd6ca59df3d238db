"""This module prints the summary of `orhorls run` as text, and has the table helpers that other reports share.

A `summary` here is the dict that `run --json` prints, with None for every number that is unknown or not finite.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from ..errors import counted, listing
from .console import cell, finite

_MAX_COEFFICIENT_SIDE = 40
"""The table of coefficients is printed only for up to this many regressors, and this many outputs."""
_MAX_GAIN_SIDE = 12
"""The table of steady-state gains is printed only for up to this many inputs, and this many outputs."""
_MAX_LISTED_REDUCTIONS = 6
"""The summary lists the reduction (output power over prediction error power, in dB) of at most this many outputs."""
_MAX_LISTED_CHANGES = 8
"""The summary lists the rows of at most this many detected abrupt changes in the system's coefficients."""
_MAX_LISTED_MEMORIES = 12
"""The summary lists the memory (the number of rows that the estimate rests on) of at most this many outputs."""
_MAX_LISTED_POLES = 4
"""The summary lists at most this many poles. A complex pair counts as one."""
_MAX_TABLE_WIDTH = 200
"""The table of coefficients may be at most this many characters wide, even in a pipe or a wider terminal."""
_COEFFICIENT_FORMATS = ((5, True), (5, False), (3, False))
"""The formats of the coefficients, widest first: the significant digits, and whether standard errors are shown."""
_GAIN_DIGITS = 4
"""The number of significant digits of a steady-state gain."""
_DIVERGED_FIT_PERCENT = -1e4
"""A fit below this percentage is shown as "diverges". Its error is about 100 times the output's own variation."""

Value = float | list[Any] | None
"""A number in a summary: a real one, a complex one as [real, imaginary], or None if it is unknown."""
Fact = tuple[str, str]
"""One line at the top of a summary: its heading, and its text."""


def print_summary(summary: Mapping[str, Any], console: Console) -> None:
    """Print the `summary` of `run --json`: headed lines, then tables of any held-out fits, gains and coefficients."""
    summary = finite(dict(summary))
    print_facts([*_data_facts(summary), *_score_facts(summary), *_model_facts(summary), *_time_facts(summary)], console)
    if summary["system"] is None:
        return
    if "validation" in summary:
        console.print()
        console.print(_fit_table(summary))

    # Without lags, the gains would only repeat the coefficients.
    has_lags = summary["parameters"]["x_lags"] or summary["parameters"]["y_lags"]
    if has_lags and max(len(summary["inputs"]), len(summary["outputs"])) <= _MAX_GAIN_SIDE:
        console.print()
        console.print(_gain_table(summary))
    console.print()
    _print_coefficients(summary, console)


def new_table(*headers: str, title: str | None = None) -> Table:
    """Return an empty table with these column `headers`.

    The first column is aligned left, for text, and the others right, for numbers. A long cell is folded, not cropped.
    """
    heading = None if title is None else cell(title, "bold")
    table = Table(box=box.SIMPLE_HEAD, title=heading, title_justify="left", show_edge=False, pad_edge=False)
    table.collapse_padding = True
    for index, header in enumerate(headers):
        table.add_column(cell(header), justify="left" if index == 0 else "right", overflow="fold")
    return table


def print_facts(facts: list[Fact], console: Console) -> None:
    """Print each (heading, text) pair on a line of its own, with the headings in bold and the texts aligned."""
    for heading, text in facts:
        console.print(cell(f"{heading:<18}", "bold") + cell(text))


def duration(seconds: float) -> str:
    """Return a duration to three significant digits, in microseconds, milliseconds or seconds, such as "1.25 ms"."""
    seconds = float(f"{seconds:.3g}")  # Rounding first keeps 999.7 us from being printed as 1e+03 us.
    if seconds < 1e-3:
        return f"{seconds * 1e6:.3g} us"
    if seconds < 1:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.3g} s"


def percent(fit: float | None) -> str:
    """Return a `fit` in percent as text, such as "93.1%". It is "?" if unknown, and "diverges" if hugely negative."""
    if fit is None:
        return "?"
    if fit < _DIVERGED_FIT_PERCENT:
        return "diverges"
    return f"{fit:.1f}%"


def _data_facts(summary: Mapping[str, Any]) -> Iterator[Fact]:
    """Yield the lines that name the method, and count the rows, the columns and what was missing from them."""
    yield "Method", summary["method"]
    shape = f"{counted(len(summary['regressors']), 'regressor')}, {counted(len(summary['outputs']), 'output')}"
    if "conjugate_system" in summary:
        shape += ", complex"
    yield "Samples", f"{summary['samples']:,} ({shape})"
    if summary["missing_inputs"] or summary["missing_outputs"]:
        rows = counted(summary["missing_inputs"], "row")
        values = counted(summary["missing_outputs"], "output value")
        yield "Missing", f"an input in {rows}; {values}"
    if summary["bad_lines"]:
        yield "Bad lines", f"{summary['bad_lines']:,}, read as gaps"


def _score_facts(summary: Mapping[str, Any]) -> Iterator[Fact]:
    """Yield a line for each score that is known: the errors, the reduction, and the share of outliers found.

    An output's reduction is its power over the power of its prediction error, in decibels.
    """
    if summary["nrmse"] is not None:
        yield "NRMSE", f"{summary['nrmse']:.3g}"
    if summary["prediction_rmse"] is not None:
        yield "Prediction error", f"{summary['prediction_rmse']:.3g} (one-step RMSE, gross errors trimmed)"
    if any(level is not None for level in summary["reduction_db"]):
        levels = ["?" if level is None else f"{level:.1f}" for level in summary["reduction_db"]]
        yield "Reduction", f"{listing(levels, _MAX_LISTED_REDUCTIONS)} dB (no error left out)"
    if summary["outlier_fraction"] is not None:
        text = f"{summary['outlier_fraction']:.2%} of entries"
        for name in ("precision", "recall"):
            rate = summary[f"outlier_{name}"]
            if rate is not None:
                text += f", {name} {rate:.1%}"
        yield "Flagged", text


def _model_facts(summary: Mapping[str, Any]) -> Iterator[Fact]:
    """Yield the lines on the detected changes, the learnt memory and the poles, where the model has them.

    A change is an abrupt jump in the system's coefficients. The memory is the number of rows that an output's estimate
    rests on, which is shown with `--forgetting auto`.
    """
    if summary["parameters"]["detect_changes"]:
        changes = zip(summary["changes"], summary["change_times"], strict=True)
        places = [str(row) if time is None else f"{row} ({time})" for row, time in changes]
        listed = listing(places, _MAX_LISTED_CHANGES)
        yield "Changes", f"at row {listed}" if listed else "none"
    if summary["parameters"]["forgetting"] == "auto" and summary["memory"]:
        lengths = ["all" if rows is None else f"{rows:,.0f}" for rows in summary["memory"]]
        yield "Memory", f"{listing(lengths, _MAX_LISTED_MEMORIES)} rows"
    if summary.get("poles"):
        poles = []
        for real, imaginary in summary["poles"]:
            if imaginary > 0:  # This stands for its conjugate too.
                poles.append(f"{real:.4g} ± {imaginary:.3g}i")
            elif imaginary == 0:
                poles.append(f"{real:.4g}")
        stability = "stable" if summary["stable"] else "unstable"
        yield "Poles", f"{listing(poles, _MAX_LISTED_POLES)} ({stability})"


def _time_facts(summary: Mapping[str, Any]) -> Iterator[Fact]:
    """Yield the lines on the time for one row and for the warm start (the initial batch fit), where measured."""
    if summary["seconds_per_sample"] is not None:
        yield "Time per sample", duration(summary["seconds_per_sample"])
    if summary["warm_start_seconds"]:
        yield "Warm start", duration(summary["warm_start_seconds"])


def _format_number(value: Value, digits: int) -> str:
    """Return a real number, or a complex one given as [real, imaginary], to `digits` digits. Unknown ones give "?"."""
    if value is None or (isinstance(value, list) and None in value):
        return "?"
    if isinstance(value, list):
        real, imaginary = value
        return f"{real:.{digits}g}{imaginary:+.{digits}g}j"
    return f"{value:.{digits}g}"


def _format_with_error(value: Value, error: Value, digits: int) -> str:
    """Return a coefficient with its standard `error`, such as "1.25 ± 0.03", or alone if the error is unknown.

    A complex coefficient gets the larger of its two parts' errors. A coefficient that is exactly 0 was not estimated,
    so it gets no error.
    """
    parts = value if isinstance(value, list) else [value]
    errors = error if isinstance(error, list) else [error]
    text = _format_number(value, digits)
    if not any(parts) or None in errors:
        return text
    largest_error = max(filter(None, errors), default=0.0)
    return f"{text} ± {largest_error:.2g}"


def _print_coefficients(summary: Mapping[str, Any], console: Console) -> None:
    """Print the coefficients in the most detailed format that fits the console, or else say where to find them."""
    if max(len(summary["regressors"]), len(summary["outputs"])) <= _MAX_COEFFICIENT_SIDE:
        # A table is measured with far more room than it may have, as Rich would otherwise squeeze it to fit.
        ample_room = console.options.update_width(10 * _MAX_TABLE_WIDTH)
        for digits, with_errors in _COEFFICIENT_FORMATS:
            table = _coefficient_table(summary, digits, with_errors)
            if console.measure(table, options=ample_room).maximum <= min(console.width, _MAX_TABLE_WIDTH):
                console.print(table)
                return
    console.print("The coefficients do not fit the screen: --json and --out have them.")


def _coefficient_table(summary: Mapping[str, Any], digits: int, with_errors: bool) -> Table:
    """Return the coefficients to `digits` digits, with a row for each regressor and a column for each output.

    Rows for the conjugates of complex regressors, and for the intercept, come last. `with_errors` adds the standard
    errors, where they are known.
    """
    table = new_table("Coefficient", *summary["outputs"])

    def add_row(name: str, values: Sequence[Value], errors: Sequence[Value] | None) -> None:
        """Add a row with each output's value, and its standard error if those are wanted and known."""
        if not errors or not with_errors:
            errors = [None for _ in summary["outputs"]]
        texts = [_format_with_error(value, error, digits) for value, error in zip(values, errors, strict=True)]
        table.add_row(cell(name), *texts)

    def add_regressor(name: str, system: list[list[Value]], column: int) -> None:
        """Add the row of the regressor whose coefficients are this `column` of `system` (outputs, regressors)."""
        errors = None
        if summary["std_error"]:
            errors = [row[column] for row in summary["std_error"]]
        add_row(name, [row[column] for row in system], errors)

    for column, name in enumerate(summary["regressors"]):
        add_regressor(name, summary["system"], column)
    for column in _nonzero_columns(summary.get("conjugate_system")):
        add_regressor(f"conj({summary['regressors'][column]})", summary["conjugate_system"], column)
    if summary["intercept"] is not None:
        add_row("(intercept)", summary["intercept"], summary["intercept_std_error"])
    return table


def _nonzero_columns(conjugate: list[list[Value]] | None) -> list[int]:
    """Return the indices of the columns of the complex matrix `conjugate` that are not all zeros, or [] for None.

    The matrix multiplies the conjugates of the regressors or inputs, and its column for a real one is all zeros.
    """
    if conjugate is None:
        return []
    columns = zip(*conjugate, strict=True)
    return [index for index, column in enumerate(columns) if any(value != [0, 0] for value in column)]


def _fit_table(summary: Mapping[str, Any]) -> Table:
    """Return the table of each output's fit on the held-out rows: from the inputs alone, and one step ahead."""
    scores = summary["validation"]
    table = new_table(f"Fit on the last {scores['rows']:,} rows", "Free run", "One step")
    for name, free_run, one_step in zip(
        summary["outputs"], scores["free_run_fit"], scores["one_step_fit"], strict=True
    ):
        table.add_row(cell(name), percent(free_run), percent(one_step))
    return table


def _gain_table(summary: Mapping[str, Any]) -> Table:
    """Return the steady-state gains, with a row for each input or its conjugate, and a column for each output."""
    table = new_table("Steady-state gain", *summary["outputs"])
    gains_by_input = zip(*summary["gain"], strict=True)
    for name, gains in zip(summary["inputs"], gains_by_input, strict=True):
        table.add_row(cell(name), *(_format_number(gain, _GAIN_DIGITS) for gain in gains))
    for column in _nonzero_columns(summary.get("conjugate_gain")):
        texts = [_format_number(row[column], _GAIN_DIGITS) for row in summary["conjugate_gain"]]
        table.add_row(cell(f"conj({summary['inputs'][column]})"), *texts)
    return table
