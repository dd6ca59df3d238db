"""Real recordings as regressions. Shared by the tests and the speed benchmark."""

from support.spikes import RECORDINGS, read_all

from orhorls_cli.files.source import Selection

REGRESSIONS = {
    "turbine": ("gt_2011.csv", Selection("1-9", "CO,NOX"), 0),
    "air quality": ("AirQualityUCI.csv", Selection("4,7,9,11-15", "3,8,10", ("-200",)), 0),
    "pump": ("skab-anomaly-free.csv", Selection("Current,Voltage", "2,3,5-7,9"), 0),
    "estuary": ("field/nerrs_catpoint.csv", Selection("temp,sal,do_pct", "do_mgl"), 0),
    "river": ("field/logan_mainstreet.csv", Selection("temp,cond,ph", "do", ("-9999",)), 2),
    "reactor": ("plants/cstr.csv", Selection("coolant", "conc,temp"), 3),
}
"""The file, its columns, and the number of lags of each."""


def regression(name):
    """x, y, and the estimator's options."""
    file, selection, lags = REGRESSIONS[name]
    return *read_all(RECORDINGS / file, selection)[1:], {"intercept": True, "x_lags": lags, "y_lags": lags}
