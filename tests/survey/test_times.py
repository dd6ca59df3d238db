"""The times of a log, as loggers spell them."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from support.command import codes

from orhorls_cli.survey.spacing import Spacing, in_time_order
from orhorls_cli.survey.times import Timeline

START = datetime(2025, 5, 31, 23, 59, 30)


def spelt(form, step, start=START, rows=200):
    return np.array([(start + timedelta(seconds=step * row)).strftime(form) for row in range(rows)], dtype=object)


def read(cells):
    return Timeline.of_whole(cells).read(cells)


@pytest.mark.parametrize(
    "form, step",
    [
        ("%Y-%m-%dT%H:%M:%S", 10),
        ("%Y-%m-%d %H:%M:%S.%f", 0.25),
        ("%Y-%m-%dT%H:%M:%S.%f123Z", 0.001),
        ("%Y-%m-%d %H:%M:%S UTC", 10),
        ("%Y-%m-%d %H:%M:%S +0100", 10),
        ("%Y%m%d%H%M%S", 10),
        ("%Y%m%d%H%M", 1800),
        ("%Y%m%dT%H%M%SZ", 10),
        ("%d %b %Y %H:%M:%S", 10),
        ("%d %B %Y, %H:%M", 60),
        ("%a %b %d %H:%M:%S %Y", 10),
        ("%b %d, %Y %I:%M:%S %p", 10),
        ("%d.%m.%Y %H:%M:%S,%f", 0.25),
        ("%m/%d/%Y %I:%M:%S.%f %p", 0.25),
        ("%d/%m/%Y %H:%M", 600),
        ("%m/%d/%y", 86400),
        ("%H:%M", 3600),
        ("%H:%M:%S.%f", 0.125),
    ],
)
def test_each_spelling_gives_its_times_across_the_end_of_a_month(form, step):
    assert read(spelt(form, step)) == pytest.approx(step * np.arange(200), abs=1e-9)


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_a_count_since_1970_gives_seconds(per_second):
    counts = (1_740_839_400 + 20 * np.arange(200)) * per_second
    for cells in (counts, counts.astype(str).astype(object)):
        assert Timeline(cells).is_seconds
        assert read(cells) == pytest.approx(20 * np.arange(200), abs=1e-6)


def test_a_change_to_summer_time_with_its_zone_is_no_hole():
    moments = [datetime(2025, 3, 30, tzinfo=UTC) + timedelta(minutes=row) for row in range(200)]
    zones = [timezone(timedelta(hours=1 + (each.hour >= 1))) for each in moments]
    cells = np.array([each.astimezone(zone).isoformat() for each, zone in zip(moments, zones, strict=True)], object)
    assert np.array_equal(read(cells), 60 * np.arange(200))


def test_the_first_of_each_month_is_a_month_apart():
    cells = np.array([f"01/{1 + row % 12:02}/{1970 + row // 12}" for row in range(120)], dtype=object)
    assert set(np.diff(read(cells)) / 86400) == {28, 29, 30, 31}


def test_day_and_month_that_nothing_tells_apart_are_warned_of():
    cells = np.array(["01/02/2025", "01/03/2025"], dtype=object)
    timeline = Timeline.of_whole(cells)
    timeline.read(cells)
    assert codes(timeline.findings()) == ["ambiguous_times"]


def test_a_bad_cell_costs_only_its_own_time_and_is_warned_of():
    cells = spelt("%d %b %Y %H:%M:%S", 10)
    cells[50] = ""
    cells[60] = "two\nlines"
    timeline = Timeline(cells)
    assert np.flatnonzero(np.isnan(timeline.read(cells))).tolist() == [50, 60]
    assert [(each.code, each.row) for each in timeline.findings()] == [("unread_times", 50)]


@pytest.mark.parametrize("form", ["%H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_the_length_of_the_blocks_changes_no_time_and_no_hole(form):
    random = np.random.default_rng(3)
    cells = np.delete(spelt(form, 600, datetime(2025, 1, 1), 3000), slice(1500, 1540))
    results = []
    for cuts in ([], np.cumsum(random.integers(1, 60, 50))):
        timeline = Timeline(cells)
        times = [timeline.read(part) for part in np.split(cells, cuts)]
        spacing = Spacing(np.concatenate(times))
        results.append((np.concatenate(times), np.concatenate([spacing.after_holes(part) for part in times])))
    np.testing.assert_equal(*results)
    assert np.flatnonzero(results[0][1]).tolist() == [1500]


def test_a_clock_that_is_reset_is_not_sorted():
    ordered = in_time_order(np.append(np.arange(300.0), np.arange(300.0)))
    assert np.array_equal(ordered.rows, np.arange(600))
    assert np.flatnonzero(np.isinf(ordered.steps)).tolist() == [300]
