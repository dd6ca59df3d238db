"""This module is `orhorls methods`, which lists the Numba-compiled methods and the NumPy reference filters."""

from . import flags
from .warning import common_json_entries


def methods(as_json: flags.Json = False, quiet: flags.Quiet = False) -> None:
    """List the methods, and when to choose each."""
    # These imports wait until the command runs, so that help is quick.
    from ..estimators.methods import METHODS
    from ..experiments.baselines import BASELINES
    from ..report.console import console, print_json

    rows = [
        {
            "method": method.name,
            "outliers": method.summary,
            "update": method.update.upper(),
            "choose_when": method.advice,
        }
        for method in METHODS.values()
    ]
    baselines = [{"method": name, "summary": baseline.summary} for name, baseline in BASELINES.items()]
    if as_json:
        print_json({"methods": rows, "baselines": baselines, **common_json_entries()})
        return
    _print_table(("Method", "Outlier step", "Update", "When to choose it"), rows)
    console().print()
    _print_table(("Baseline", "In plain NumPy, for comparisons"), baselines)


def _print_table(headers: tuple[str, ...], rows: list[dict[str, str]]) -> None:
    """Print a table of text, with a row for each dict's values. Only the last column may be wrapped."""
    # These imports wait until the command runs, so that start-up does not wait for Rich.
    from ..report.console import console
    from ..report.summary import new_table

    table = new_table(*headers)
    for column in table.columns:
        column.justify = "left"
        column.no_wrap = column is not table.columns[-1]
    for row in rows:
        table.add_row(*row.values())
    console().print(table)
