"""`orhorls methods`."""

from . import flags


def methods(as_json: flags.Json = False, quiet: flags.Quiet = False) -> None:
    """List the methods, and when to choose each."""
    from ..estimators.methods import METHODS
    from ..report.console import console, print_json
    from ..report.summary import new_table

    rows = [
        {
            "method": method.name,
            "outliers": method.summary,
            "update": method.update.upper(),
            "choose_when": method.advice,
        }
        for method in METHODS.values()
    ]
    if as_json:
        print_json({"methods": rows})
        return
    table = new_table("Method", "Outlier step", "Update", "When to choose it")
    for column in table.columns:
        column.justify, column.no_wrap = "left", column is not table.columns[-1]
    for row in rows:
        table.add_row(*row.values())
    console().print(table)
