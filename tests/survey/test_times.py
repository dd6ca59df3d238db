"""The times of a log, as loggers spell them."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from orhorls_cli.survey.times import Timeline


def spelt(form, step, cut=None):
    start = datetime(2025, 5, 31, 23, 59, 30)
    return np.array([(start + timedelta(seconds=step * row)).strftime(form)[:cut] for row in range(200)], dtype=object)


@pytest.mark.parametrize(
    "form, step",
    [
        ("%Y-%m-%dT%H:%M:%S", 10),
        ("%Y-%m-%d %H:%M:%S.%f", 0.25),
        ("%d %b %Y %H:%M:%S", 10),
        ("%d %B %Y, %H:%M", 60),
        ("%b %d, %Y %I:%M:%S %p", 10),
        ("%d.%m.%Y %H:%M:%S,%f", 0.25),
        ("%m/%d/%Y %I:%M:%S.%f %p", 0.25),
        ("%d/%m/%Y %H:%M", 600),
    ],
)
def test_each_spelling_gives_its_step_across_the_end_of_a_month(form, step):
    assert Timeline().steps(spelt(form, step))[1:] == pytest.approx(step)


def test_a_serial_monitor_s_stamps_keep_their_milliseconds():
    assert Timeline().steps(spelt("%H:%M:%S.%f", 0.125, cut=-3))[1:] == pytest.approx(0.125)


def test_a_bad_cell_costs_only_its_own_steps():
    times = spelt("%d %b %Y %H:%M:%S", 10)
    times[50], times[60] = "", "two\nlines"
    assert np.flatnonzero(np.isnan(Timeline().steps(times))).tolist() == [0, 50, 51, 60, 61]
