"""Each threshold of the first pass, with a made-up column on either side of it.

A test's docstring names the constants that it guards: it fails if one of them is tripled.
"""

import numpy as np
import pytest

from orhorls_cli.repair.first_pass import FirstPass
from orhorls_cli.repair.kernels.scan import ScanRules, ScanTable, scan
from orhorls_cli.repair.labels import ABSURD, DROPOUT, GLITCH, GOOD, POSSIBLE_GLITCH
from orhorls_cli.survey.running import RunningSurvey

ROWS = 44
START = 20
PLAIN_SENSOR = {
    "range_low": -np.inf,
    "range_high": np.inf,
    "middle_low": 99,
    "middle_high": 101,
    "far_below": -np.inf,
    "far_above": np.inf,
    "far_margin": np.inf,
    "typical_move": 1,
    "least_gross_size": 0,
    "large_move": 1,
    "full_turn": 0,
    "hold_rows": 0,
    "is_total": 0,
    "rest_value": np.nan,
    "longest_repeat": np.inf,
}


def label_of(departure, background=0.0, **rules):
    """Return the label of the first cell of a `departure` from a sensor that reads 100, with a typical move of 1."""
    readings = np.full(ROWS, 100.0) + background
    readings[START : START + len(departure)] += departure
    fields = {name: np.array([value], dtype=float) for name, value in (PLAIN_SENSOR | rules).items()}
    table = ScanTable(
        readings=readings.reshape(ROWS, 1),
        labels=np.full((ROWS, 1), GOOD, dtype=np.int8),
        estimates=np.zeros((ROWS, 1)),
        last_good=readings[:1].copy(),
        rows_since_good=np.zeros(1),
        repeats=np.zeros(1),
        dropout_value=np.full(1, np.nan),
    )
    scan(ScanRules(codes=np.full((1, 1), np.nan), **fields), table, 0, ROWS, ROWS - 1)
    return table.labels[START, 0]


def first_pass(readings):
    """Return the estimates and the labels that the first pass gives to one column, which it surveys itself."""
    scanner = FirstPass(np.array([[-np.inf], [np.inf]]), RunningSurvey(1, False, None))
    scanner.add(readings[:, None])
    scanner.revise(len(readings))
    _, estimates, labels = scanner.take(final=True)
    return estimates[:, 0], labels[:, 0]


def test_a_change_of_under_ten_typical_moves_is_not_looked_at():
    """`_JUMP_MOVES`"""
    assert label_of([9]) == GOOD
    assert label_of([11]) == POSSIBLE_GLITCH


def test_a_spike_is_gross_from_twenty_typical_moves():
    """`_GROSS_RATIO`"""
    assert label_of([19]) == POSSIBLE_GLITCH
    assert label_of([21]) == GLITCH


def test_three_rows_may_be_a_real_surge_where_two_are_a_glitch():
    """`_SPIKE_ROWS`"""
    assert label_of([30, 30]) == GLITCH
    assert label_of([30, 30, 30]) == POSSIBLE_GLITCH


def test_a_burst_is_gross_from_forty_large_moves():
    """`_LONG_GLITCH_LARGE_MOVES`"""
    assert label_of([39, 39, 39]) == POSSIBLE_GLITCH
    assert label_of([41, 41, 41]) == GLITCH


def test_a_departure_of_nine_rows_is_no_glitch():
    """`LONGEST_RUN`"""
    assert label_of([100] * 8) == GLITCH
    assert label_of([100] * 9) == GOOD


def test_a_high_second_reading_belongs_to_the_burst_and_a_low_one_is_a_surge_that_fades():
    """`_RETURN_SHARE`"""
    assert label_of([100, 35]) == GLITCH
    assert label_of([100, 25]) == GOOD


def test_a_reading_within_the_noise_ends_a_small_departure():
    """`_RETURN_MOVES`"""
    assert label_of([4, 2.5], hold_rows=10) == GLITCH
    assert label_of([4, 1.5], hold_rows=10) == GOOD


def test_a_spike_that_leaves_a_tail_is_real():
    """`_ABRUPT_END_SHARE`"""
    assert label_of([100, 12]) == GLITCH
    assert label_of([100, 15]) == GOOD


def test_a_small_rise_before_a_spike_is_no_part_of_it():
    """`_ABRUPT_START_RATIO`"""
    assert label_of([20, 190]) == GLITCH
    assert label_of([20, 210]) == GOOD


def test_a_spike_of_a_common_size_is_not_suspect():
    """`_POSSIBLE_LARGE_MOVES`"""
    assert label_of([13], large_move=7) == GOOD
    assert label_of([15], large_move=7) == POSSIBLE_GLITCH


def test_a_spike_must_stand_out_from_a_noisy_spell():
    """`_POSSIBLE_RATIO`"""
    noise = np.resize([2.0, 0.0, -2.0], ROWS)
    assert label_of([22], noise) == GOOD
    assert label_of([26], noise) == POSSIBLE_GLITCH


def test_a_spike_is_gross_on_a_gentle_ramp_and_not_on_a_steep_one():
    """`_CALM_SHARE`"""
    assert label_of([60], 1.0 * np.arange(ROWS)) == GLITCH
    assert label_of([60], 2.5 * np.arange(ROWS)) == GOOD


def test_a_running_total_may_jitter():
    """`_TOTAL_GLITCH_MOVES`"""
    assert label_of([-1.4], is_total=1) == GOOD
    assert label_of([-1.6], is_total=1) == GLITCH


def test_a_held_reading_may_flicker():
    """`_HELD_GLITCH_MOVES`"""
    assert label_of([2.9], hold_rows=10) == GOOD
    assert label_of([3.1], hold_rows=10) == GLITCH


def test_a_lasting_reading_must_be_far_larger_than_a_brief_one_to_be_absurd():
    """`_ABSURD_RATIO`"""
    assert label_of([9e4]) == GLITCH
    assert label_of([11e4]) == ABSURD
    assert label_of([9e7] * 20) == GOOD
    assert label_of([11e7] * 20) == ABSURD


def test_a_freeze_is_a_dropout_only_well_outside_the_usual_readings():
    """`_DROPOUT_MARGIN`"""
    wide_sensor = {"middle_low": 60, "middle_high": 140, "longest_repeat": 100}
    assert label_of([75] * 15, **wide_sensor) == GOOD
    assert label_of([85] * 15, **wide_sensor) == DROPOUT


@pytest.mark.parametrize(("size", "label"), [(3.9, POSSIBLE_GLITCH), (4.5, GLITCH)])
def test_a_gross_glitch_is_far_larger_than_the_columns_own_swing(size, label):
    """`_GROSS_SPREADS`"""
    readings = 10 + np.sin(np.arange(400) / 31)
    readings[200] += size
    _, labels = first_pass(readings)
    assert labels[200] == label


@pytest.mark.parametrize(("high_rows", "level"), [(4, 10), (5, 11)])
def test_a_gap_in_the_first_row_gets_the_level_of_most_of_the_next_nine(high_rows, level):
    """`_STARTING_READINGS`"""
    readings = 10 + np.random.default_rng(0).normal(0, 0.15, 100)
    readings[0] = np.nan
    readings[1 : 1 + high_rows] = 11
    estimates, _ = first_pass(readings)
    assert estimates[0] == pytest.approx(level, abs=0.3)
