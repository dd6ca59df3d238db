"""Healthy oddities of real stations stay as they are, and what cannot be mended is marked."""

import numpy as np
import pytest
from scipy.signal import lfilter

from orhorls_cli import clean

ROWS = 3000
COUNT = np.arange(ROWS)


def drift(random, pole=0.99, size=1.0):
    return size * np.sqrt(1 - pole**2) * lfilter([1], [1, -pole], random.normal(size=ROWS + 500))[500:]


def room(random):
    return np.round(22 + drift(random, 0.995, 1.5) + random.normal(0, 0.1, ROWS), 2)


def slow_ramps_on_a_coarse_grid(random):
    ramps = -10 + np.outer(COUNT / ROWS, [3, 2, 1.5]) + random.normal(0, 0.0005, (ROWS, 3))
    wobble = 2e-4 * random.choice([-1, 0, 0, 0, 1], (ROWS, 3)).cumsum(axis=0)
    return np.round(0.01 * np.round(ramps / 0.01) + wobble, 5)


def beats(random):
    times = np.cumsum(random.normal(80, 4, ROWS // 80))
    peaks = np.exp(-0.5 * (COUNT[:, None] - times) ** 2) @ random.normal(1, 0.08, len(times))
    return np.round(np.outer(peaks, [1.2, -0.7]) + random.normal(0, 0.006, (ROWS, 2)), 3)


def a_kettle(random):
    load = 300 + drift(random, 0.95, 40)
    for start in random.choice(np.arange(20, ROWS - 20, 20), 25, replace=False):
        load[start : start + random.integers(2, 7)] += 2000
    return load.round()


def exports(random):
    return np.round(-0.2 * random.poisson(3 * random.gamma(0.5, 1, ROWS)) * (drift(random, 0.9) > 1.5), 1)


def a_plateau(random):
    level = lfilter([0.4], [1, -0.6], 4.0 * (COUNT // 600 % 2)) + 0.85
    return np.round(0.04 * np.round((level + random.normal(0, np.where(level > 3, 0.006, 0.03))) / 0.04), 2)


def a_wind_that_turns_north(random):
    heading = np.interp(COUNT, [0, 2400, 2500], [190, 190, 350]) + random.normal(0, 8, ROWS)
    return 10 * (np.round(heading / 10) % 36)


def a_machine_with_short_stops(random):
    is_on = (COUNT % 1000 > 200) & ~np.isin(COUNT // 4, [100, 400, 650])
    return is_on * np.round(40 + drift(random, 0.9), 1)


def a_rest_that_a_regression_would_deny(random):
    temp = np.where((COUNT > 2000) & (COUNT < 2200), -14 + 0.1 * drift(random, 0.9), 5 + 3 * drift(random))
    return np.round(np.column_stack([temp, 2 * temp + random.normal(0, 0.1, ROWS), 1.5 * np.exp(temp / 9)]), 1)


def a_heater_on_a_coarse_grid(random):
    temp = 73 + lfilter([0.005], [1, -0.995], 50.0 * (COUNT < 800)) + random.normal(0, 0.02, ROWS)
    return np.round(0.58 * np.round(temp / 0.58), 2)


def a_thermometer_in_half_degrees(random):
    return np.round(2 * (21 + 0.8 * np.sin(COUNT * np.pi / 720) + drift(random, 0.99, 0.07))) / 2


def a_battery_that_sags_as_it_transmits(random):
    return np.round(12.6 + 1.3 * (COUNT % 1440 > 1000) - 0.4 * (COUNT % 60 == 0) + random.normal(0, 0.004, ROWS), 2)


HEALTHY = [
    a_thermometer_in_half_degrees,
    a_battery_that_sags_as_it_transmits,
    a_heater_on_a_coarse_grid,
    slow_ramps_on_a_coarse_grid,
    beats,
    a_kettle,
    exports,
    a_plateau,
    a_wind_that_turns_north,
    a_machine_with_short_stops,
    a_rest_that_a_regression_would_deny,
]


@pytest.mark.parametrize("make", HEALTHY)
@pytest.mark.parametrize("seed", [1, 2])
def test_no_healthy_reading_changes(make, seed):
    assert not clean(make(np.random.default_rng(seed)).reshape(ROWS, -1)).flagged.any()


def test_an_input_that_switches_often_is_not_suspect():
    random = np.random.default_rng(3)
    switching = np.cumprod(np.where(random.random(ROWS) < 0.2, -1, 1)) + random.normal(0, 0.03, ROWS)
    assert clean(switching[:, None]).suspect.mean() < 0.01


def test_regular_peaks_are_not_even_suspect():
    assert not clean(beats(np.random.default_rng(3))).suspect.any()


def noisy_dropouts(random, values):
    values[1500:1515] = -52 + random.normal(0, 0.002, 15)
    values[2200:2320] = 0.4 + random.normal(0, 0.004, 120)


def zeros_for_a_fifth(random, values):
    for start, length in ((0, 60), (300, 1), (400, 400), (1500, 20), (1700, 3), (2000, 120)):
        values[start : start + length] = 0


def a_loose_contact(random, values):
    rows = 1300 + np.flatnonzero(random.random(300) < 0.5)
    values[rows] = random.uniform(-100, -10, len(rows)).round(2)


def readings_between_dropouts(random, values):
    values[np.r_[1000:1040, 1041:1043, 1050:1100]] = 0


@pytest.mark.parametrize("spoil", [noisy_dropouts, zeros_for_a_fifth, a_loose_contact, readings_between_dropouts])
@pytest.mark.parametrize("seed", [1, 2])
def test_what_is_far_from_the_bulk_is_marked_and_its_neighbours_stay(spoil, seed):
    random = np.random.default_rng(seed)
    truth = room(random)
    logged = truth.copy()
    spoil(random, logged)
    result = clean(logged[:, None])
    is_bad = logged != truth
    assert (result.flagged | result.suspect)[is_bad].all()
    assert not result.flagged[~is_bad].any()


def test_a_dropout_inside_the_seasons_range_does_not_pull_its_neighbours_down():
    truth = np.round(8 - 7.5 * np.cos(COUNT / 500) + np.random.default_rng(4).normal(0, 0.02, ROWS), 2)
    logged = truth.copy()
    logged[np.r_[1500:1540, 1541:1543, 1550:1600]] = 0
    result = clean(logged[:, None])
    assert not result.flagged.any()
    assert result.suspect[logged != truth].all()


def test_a_fault_in_a_column_that_rests_is_marked_and_its_rests_are_not():
    random = np.random.default_rng(5)
    solar = np.round(np.clip(5 * np.sin(COUNT * np.pi / 144), 0, None) * random.normal(1, 0.02, ROWS), 2)
    pump = np.round((COUNT % 200 < 30) * random.normal(40, 0.5, ROWS), 1)
    table = np.column_stack([solar, pump])
    table[1000:1100] = random.normal(-50, 1, (100, 2)).round(1)
    suspect = clean(table).suspect
    assert suspect[1000:1100].all() and suspect.sum() < 230


def test_a_storm_that_builds_up_is_not_suspect():
    storm = 300 * np.exp(-0.5 * ((COUNT - 1500) / 60) ** 2)
    assert not clean(np.round(room(np.random.default_rng(5)) + storm, 2)[:, None]).suspect[1400:1600].any()


def test_a_total_that_stands_still_is_a_total_also_when_it_reads_zero():
    random = np.random.default_rng(6)
    truth = np.round(52 + np.cumsum(0.2 * random.poisson(1, ROWS) * (COUNT % 1400 > 1300)), 1)
    logged = truth.copy()
    logged[[350, 900]] = 130, 240
    logged[2000:2015] = 0
    result = clean(logged[:, None])
    assert np.flatnonzero(result.flagged).tolist() == [350, 900]
    assert np.flatnonzero(result.suspect).tolist() == list(range(2000, 2015))


def test_an_estimate_leans_on_no_odd_cell_of_its_row():
    random = np.random.default_rng(7)
    echo = drift(random, 0.5) > 0.4
    truth = np.column_stack(
        [2.5 + 0.3 * echo + random.normal(0, 0.05, ROWS), 250 - 50 * echo + random.normal(0, 30, ROWS)]
    )
    logged = truth.copy()
    is_lost = random.random(ROWS) < 0.02
    logged[is_lost] = 0
    result = clean(logged)
    changed = result.flagged[:, 0]
    assert (changed | result.suspect[:, 0])[is_lost].all() and changed.any()
    assert np.median(np.abs(result.values - truth)[changed, 0]) < 0.25


def test_a_code_that_fills_most_of_a_column_is_not_left():
    random = np.random.default_rng(8)
    table = np.column_stack([room(random), 10 * room(random)])
    table[300:, 1] = -200
    table[[50, 1700, 1701], 0] = -200
    assert np.array_equal(clean(table).flagged, table == -200)
