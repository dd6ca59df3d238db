"""Each threshold that decides whether a repair is sure, and when rows come back, with a case on either side of it.

A test's docstring names the constants that it guards: it fails if one of them is tripled.
"""

import numpy as np
import pytest

from orhorls_cli import clean
from orhorls_cli.repair.grading import RepairGrader
from orhorls_cli.repair.labels import GAP, GLITCH, GOOD, Repaired
from orhorls_cli.repair.routing import RepairSettings, Router
from orhorls_cli.repair.safeguards import is_safe_to_repair
from orhorls_cli.repair.second_pass import Proposals
from orhorls_cli.survey.bulk import Peaks
from orhorls_cli.survey.columns import Column, Kind

NO_GRID = np.zeros(2)


def block(rows, glitches=0, size=100.0, residual=1.0):
    """Return two columns of good cells with one `residual`, whose first rows are `glitches` of one `size`."""
    labels = np.full((rows, 2), GOOD, dtype=np.int8)
    labels[:glitches] = GLITCH
    residuals = np.where(labels == GLITCH, size, residual)
    return Proposals(np.zeros((rows, 2)), labels, residuals, np.zeros((rows, 2)))


def grader_after(*blocks):
    grader = RepairGrader(2)
    for proposals in blocks:
        grader.learn(proposals, NO_GRID)
    return grader


def is_sure(grader, size, resolution=NO_GRID):
    """Return whether a repair of that `size` in the first column is sure."""
    return grader.sure(block(1, glitches=1, size=size), resolution)[0, 0]


def test_in_a_healthy_log_only_a_huge_repair_is_sure():
    """`_RARE_THRESHOLD`"""
    grader = grader_after(block(1000))
    assert not is_sure(grader, 29)
    assert is_sure(grader, 31)


def test_where_every_column_glitches_often_a_small_repair_is_sure():
    """`_COMMON_THRESHOLD`"""
    grader = grader_after(block(1000, glitches=20))
    assert not is_sure(grader, 1.4)
    assert is_sure(grader, 1.6)


def test_the_frequent_peaks_of_one_column_may_be_its_nature():
    """`_ONE_COLUMN_THRESHOLD`"""
    history = block(1000, glitches=20)
    history.labels[:, 1] = GOOD
    grader = grader_after(history)
    assert not is_sure(grader, 19)
    assert is_sure(grader, 21)


def test_doubtful_repairs_do_not_make_others_sure():
    """`_CLEAR_RATIO`"""
    assert not is_sure(grader_after(block(1000, glitches=20, size=7.5)), 5)
    assert is_sure(grader_after(block(1000, glitches=20, size=8.5)), 5)


def test_the_threshold_starts_to_fall_at_one_glitch_in_two_thousand_cells():
    """`_RARE_RATE`"""
    assert not is_sure(grader_after(block(4000, glitches=4)), 25)
    assert is_sure(grader_after(block(4000, glitches=5)), 25)


def test_the_threshold_is_lowest_at_one_glitch_in_two_hundred_cells():
    """`_COMMON_RATE`"""
    assert not is_sure(grader_after(block(4000, glitches=18)), 1.6)
    assert is_sure(grader_after(block(4000, glitches=22)), 1.6)


def test_two_glitches_may_be_chance():
    """`_CHANCE_GLITCHES`"""
    assert not is_sure(grader_after(block(200, glitches=2)), 5)
    assert is_sure(grader_after(block(200, glitches=3)), 5)


@pytest.mark.parametrize(("healthy_blocks", "expected"), [(6, True), (8, False)])
def test_a_glitchy_spell_is_forgotten(healthy_blocks, expected):
    """`grading._MEMORY_ROWS`"""
    healthy = [block(500) for _ in range(healthy_blocks)]
    assert is_sure(grader_after(block(1000, glitches=20), *healthy), 5) == expected


@pytest.mark.parametrize(("rough_rows", "expected"), [(14, True), (16, False)])
def test_a_few_rough_rows_do_not_set_the_usual_roughness(rough_rows, expected):
    """`_ROUGHNESS_QUANTILE`"""
    history = block(100)
    history.residuals[:rough_rows] = 10
    assert is_sure(grader_after(history), 50) == expected


@pytest.mark.parametrize(("good_rows", "expected"), [(24, True), (26, False)])
def test_a_block_that_is_mostly_gaps_does_not_set_the_usual_roughness(good_rows, expected):
    """`_LEAST_GOOD_SHARE`"""
    rough = block(100, residual=10.0)
    rough.labels[good_rows:] = GAP
    assert is_sure(grader_after(block(100), rough), 50) == expected


def test_a_coarse_sensor_that_stands_still_is_not_noiseless():
    """`_LEAST_ROUGHNESS_STEPS`"""
    grader = grader_after(block(1000, residual=0.0))
    assert not is_sure(grader, 14, resolution=np.ones(2))
    assert is_sure(grader, 16, resolution=np.ones(2))


def test_a_reading_at_over_twice_the_usual_roughness_is_a_surprise():
    """`_SURPRISE_RATIO`"""
    grader = grader_after(block(1000))
    assert not grader.surprises(block(1, residual=1.9), NO_GRID).any()
    assert grader.surprises(block(1, residual=2.1), NO_GRID).all()


def is_safe(reading, estimate, **survey):
    """Return whether the second pass may replace a `reading` by its `estimate`, in a column with that `survey`."""
    is_proposed = np.array([[True]])
    rows = Repaired(np.array([[reading]]), np.array([[estimate]]), np.array([[GLITCH]], np.int8), is_proposed)
    return is_safe_to_repair(rows, is_proposed, rows, slice(0, 1), [Column(Kind.SENSOR, **survey)])[0, 0]


def test_a_repair_that_is_negligible_beside_the_columns_spread_is_not_made():
    """`_LEAST_REPAIR_SPREAD`"""
    assert not is_safe(51.9, 50, spread=100)
    assert is_safe(52.1, 50, spread=100)


def test_a_repair_of_about_one_typical_move_is_not_made():
    """`_LEAST_REPAIR_MOVES`"""
    assert not is_safe(51.4, 50, move=1)
    assert is_safe(51.6, 50, move=1)


def test_a_spike_must_be_twice_as_high_as_the_peaks_that_recur():
    """`_LEAST_PEAK_HEIGHTS`"""
    assert not is_safe(69, 50, peaks=Peaks(10))
    assert is_safe(71, 50, peaks=Peaks(10))


def test_a_direction_that_crosses_north_is_not_repaired():
    """`_WRAP_SHARE`"""
    assert not is_safe(350, 20)
    assert is_safe(340, 20)
    assert is_safe(365, 20)


def noise(rows, width=1):
    return np.random.default_rng(0).normal(20, 1, (rows, width))


def rows_returned(values, times=None, ids=None):
    """Return how many rows come back at once when the `values` arrive in a pipe."""
    unlimited = np.outer([-np.inf, np.inf], np.ones(values.shape[1]))
    return len(Router(RepairSettings(unlimited)).push(values, times, ids).labels)


def test_the_first_rows_are_held_and_later_ones_wait_for_the_look_ahead():
    """`SPAN_ROWS`, `LOOK_AHEAD`"""
    assert rows_returned(noise(499)) == 0
    assert rows_returned(noise(500)) == 476


def test_a_wide_table_holds_more_rows():
    """`_SPAN_ROWS_PER_COLUMN`"""
    assert rows_returned(noise(509, width=51)) == 0
    assert rows_returned(noise(510, width=51)) == 486


def test_nineteen_rows_are_too_few():
    """`LEAST_ROWS`"""
    assert not clean(noise(20)).flagged.any()
    with pytest.raises(ValueError, match="19 rows"):
        clean(noise(19))


@pytest.mark.parametrize(("rows_after_hole", "returned"), [(13, 599), (14, 600)])
def test_a_hole_in_time_stands_for_part_of_the_look_ahead(rows_after_hole, returned):
    """`_HOLE_ROWS`"""
    times = np.arange(600.0 + rows_after_hole)
    times[600:] += 1000
    assert rows_returned(noise(len(times)), times) == returned


@pytest.mark.parametrize(("rows", "returned"), [(199_999, 0), (200_000, 199_976)])
def test_a_silent_device_does_not_hold_up_the_others_for_ever(rows, returned):
    """`_LONGEST_WAIT`"""
    ids = np.ones(rows, dtype=int)
    ids[0] = 0
    counter = np.arange(float(rows))[:, None]
    assert rows_returned(counter, ids=ids) == returned
