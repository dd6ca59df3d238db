"""Each threshold of the second pass and of its learning, with a made-up log on either side of it.

A test's docstring names the constants that it guards: it fails if one of them is tripled.
"""

import numpy as np
import pytest
from scipy.signal import lfilter

from orhorls_cli.arrays import padded
from orhorls_cli.repair.first_rows import apply_hampel_filter, fit_first_rows, new_table
from orhorls_cli.repair.glitch_statistics import GlitchStatistics
from orhorls_cli.repair.kernels.shape_checks import comes_back, looks_like_glitch
from orhorls_cli.repair.kernels.shifts import GlitchModel
from orhorls_cli.repair.kernels.sweep import sweep
from orhorls_cli.repair.labels import GLITCH, GOOD, LONGEST_RUN, LOOK_AHEAD
from orhorls_cli.repair.learning import ModelLearner
from orhorls_cli.repair.second_pass import SecondPass

ROWS = 140
START = 100


def known_model(width=1, transition=None, penalty=5.0, longest=1, **changes):
    """Return a model with one lag and normal innovations of variance 1. By default the rows are white noise.

    `transition` is the lag matrix. A glitch of up to `longest` rows has the `penalty`, besides that of its size.
    """
    identity = np.eye(width)
    transition = np.zeros((width, width)) if transition is None else np.array(transition, dtype=float)
    norms = np.ones((width, 2, 2))
    norms[:, 1, 1] = np.sum(transition**2, axis=0)
    norms[:, 0, 1] = np.sum((identity - transition) ** 2, axis=0)
    model = GlitchModel(
        coefficients=padded(np.vstack([transition.T, np.zeros(width)])),
        weighted_signatures=padded(np.hstack([identity, -transition])),
        signature_norms=np.maximum(norms, 1e-300),
        deviation=np.ones(width),
        mean_move=np.ones(width),
        resolution=np.zeros(width),
        low=np.full(width, -1000.0),
        high=np.full(width, 1000.0),
        run_penalties=np.where(np.arange(LONGEST_RUN) < longest, penalty, np.inf),
        degrees_of_freedom=1e6,
        log_size_mean=np.log(5.0),
        log_size_deviation=1.0,
        event_width=width + 1,
        lags=1,
    )
    return model._replace(**changes)


def log_with(*departure, width=1):
    """Return a log of zeros that has the rows of the `departure` from row `START`, in its first columns."""
    readings = np.zeros((ROWS, width))
    for offset, row in enumerate(departure):
        readings[START + offset, : np.size(row)] = row
    return readings


def unswept(readings, lags=1):
    """Return a table in which all of the `readings` count as good."""
    table = new_table(readings, lags)
    table.values[:] = readings
    return table


def swept(model, readings):
    table = unswept(readings, model.lags)
    rows = len(readings)
    sweep(model, table, model.lags, model.lags, rows + LOOK_AHEAD, rows - 1)
    return table


def repairs(model, *departure):
    """Return the number of cells that the `model` repairs in a log of zeros with that `departure`."""
    table = swept(model, log_with(*departure, width=len(model.low)))
    return np.count_nonzero(table.labels == GLITCH)


# The search for repairs


def test_however_common_glitches_are_a_spike_within_the_noise_stays():
    """`_LEAST_GAIN`, `_SCREENING_SCORE`"""
    model = known_model(penalty=-10.0)
    assert repairs(model, 2.7) == 0
    assert repairs(model, 3.0) == 1


def test_a_glitch_of_an_unheard_of_size_is_still_found():
    """`_SIZE_DENSITY_FLOOR`"""
    model = known_model(log_size_mean=10.0)
    assert repairs(model, 5.25) == 0
    assert repairs(model, 5.45) == 1


@pytest.mark.parametrize(("penalty", "repaired"), [(15.0, 2), (20.0, 0)])
def test_two_spikes_that_hide_each_other_are_an_event_where_glitches_are_rare(penalty, repaired):
    """`_LARGEST_SHORTFALL`"""
    model = known_model(2, penalty=penalty, degrees_of_freedom=20.0, log_size_mean=np.log(100))
    assert repairs(model, [100, 100]) == repaired


def test_four_spikes_that_pay_only_together_are_an_event():
    """`_MOST_UNPAID_REPAIRS`"""
    model = known_model(6, penalty=17.0, degrees_of_freedom=60.0, log_size_mean=np.log(100))
    assert repairs(model, [100] * 3) == 3
    assert repairs(model, [100] * 4) == 0


def test_each_of_the_two_looks_at_a_row_repairs_twelve_cells_at_most():
    """`_MOST_REPAIRS_PER_ROW`"""
    model = known_model(30)
    assert repairs(model, [20] * 24) == 24
    assert repairs(model, [20] * 25) == 24


@pytest.mark.parametrize(("later_penalty", "label"), [(30.0, GLITCH), (37.0, GOOD)])
def test_a_repair_outlasts_a_new_model_unless_it_earns_under_half_of_its_penalty(later_penalty, label):
    """`_KEEPING_PENALTY_SHARE`"""
    table = unswept(log_with(6))
    sweep(known_model(), table, 1, 1, START + 5, START + 4)
    assert table.labels[START, 0] == GLITCH
    sweep(known_model(penalty=later_penalty), table, 1, START + 5, ROWS, ROWS - 1)
    assert table.labels[START, 0] == label


@pytest.mark.parametrize(("level", "estimate"), [(2.5, 2.5), (10, 3)])
def test_the_estimate_for_a_gap_stays_near_the_known_readings(level, estimate):
    """`_GAP_MARGIN_DEVIATIONS`"""
    random_walk = known_model(transition=[[1]], longest=0, low=-np.ones(1), high=np.ones(1))
    table = swept(random_walk, level + log_with(np.nan))
    assert table.values[START, 0] == pytest.approx(estimate)


def test_two_spikes_that_cancel_in_the_next_row_are_found_if_their_own_row_is_outlying():
    """`_OUTLYING_ROW_RATIO`"""
    follows_the_difference = known_model(2, transition=[[1, -1], [1, -1]], penalty=3.0, degrees_of_freedom=20.0)
    assert repairs(follows_the_difference, [5.1, 5.1]) == 0
    assert repairs(follows_the_difference, [5.4, 5.4]) == 2


# The shape of a glitch


def is_plausible(readings, size=10.0, **changes):
    """Return whether the cell in row `START` has the shape of a spike of that `size`."""
    return looks_like_glitch(known_model(**changes), unswept(readings), START, 0, 1, ROWS - 1, -size)


def test_only_in_a_smooth_column_must_a_spike_stand_above_its_neighbours():
    """`_SMOOTH_MOVE_SHARE`"""
    assert not is_plausible(log_with(10, 9), mean_move=np.array([0.45]))
    assert is_plausible(log_with(10, 9), mean_move=np.array([0.55]))


def test_a_spike_in_a_smooth_column_stands_well_above_the_next_reading():
    """`_LEAST_PROMINENCE`"""
    assert is_plausible(log_with(10, 6.5), mean_move=np.array([0.1]))
    assert not is_plausible(log_with(10, 7.5), mean_move=np.array([0.1]))


def test_a_step_with_a_slight_overshoot_does_not_come_back():
    """`_LEAST_RETURN_SHARE`"""
    smooth = known_model(mean_move=np.array([0.1]))
    assert comes_back(smooth, unswept(log_with(10, 8)), START, 0, 1, ROWS - 1)
    assert not comes_back(smooth, unswept(log_with(10, 9)), START, 0, 1, ROWS - 1)


def test_a_flicker_of_one_step_of_the_grid_is_no_glitch():
    """`_LEAST_SHIFT_STEPS`"""
    assert not is_plausible(log_with(1), size=1.0, resolution=np.ones(1))
    assert is_plausible(log_with(2), size=2.0, resolution=np.ones(1))


@pytest.mark.parametrize(("high_rows_before", "expected"), [(2, True), (3, False)])
def test_the_last_reading_of_a_plateau_is_no_spike(high_rows_before, expected):
    """`_ONSET_ROWS`"""
    readings = log_with(10)
    readings[START - high_rows_before : START] = 10
    assert is_plausible(readings) == expected


def spike_in_noise(is_noisy, move=5.0):
    """Return a spike of 10 in a log that moves down and up by `move` in the rows that `is_noisy` marks."""
    is_down = np.cumsum(is_noisy) % 2 == 1
    readings = np.where(is_down, -move, 0.0)[:, None]
    readings[START] = 10
    return readings


def test_a_spike_among_large_moves_is_part_of_a_noisy_spell():
    """`_ORDINARY_MOVES`, `_LARGE_MOVE_SHARE`"""
    everywhere = np.ones(ROWS, dtype=bool)
    assert is_plausible(spike_in_noise(everywhere, move=4.4))
    assert not is_plausible(spike_in_noise(everywhere, move=4.6))


@pytest.mark.parametrize(("large_moves", "expected"), [(6, True), (7, False)])
def test_a_few_large_moves_make_no_noisy_spell(large_moves, expected):
    """`_MOST_LARGE_MOVES`"""
    is_noisy = np.isin(np.arange(ROWS), range(START - large_moves, START))
    assert is_plausible(spike_in_noise(is_noisy)) == expected


def test_only_noise_near_a_spike_counts():
    """`_NEIGHBOURHOOD_ROWS`"""
    is_near = np.abs(np.arange(ROWS) - START) <= 8
    assert not is_plausible(spike_in_noise(is_near))
    assert is_plausible(spike_in_noise(~is_near))


# The roughness around a glitch


def roughness_with(rough_rows):
    """Return the roughness around a spike, in a log that reads 1 in the `rough_rows` and 0 in the others."""
    readings = log_with(20)
    readings[rough_rows] = 1
    return swept(known_model(), readings).roughness[START, 0]


def test_a_rough_spell_counts_for_thirty_rows():
    """`_LOOK_BACK`"""
    assert roughness_with(slice(START - 40, START - 20)) == 1
    assert roughness_with(slice(START - 50, START - 30)) == 0


def test_six_rough_rows_in_forty_two_do_not_make_a_stretch_rough():
    """`_ROUGH_TAIL_SHARE`"""
    assert roughness_with(slice(START - 16, START - 10)) == 0
    assert roughness_with(slice(START - 17, START - 10)) == 1


@pytest.mark.parametrize(("gap_rows", "roughness"), [(2, 0), (3, np.inf)])
def test_nothing_shows_that_a_burst_before_a_long_gap_comes_back(gap_rows, roughness):
    """`_MOST_GAP_ROWS`"""
    readings = log_with(20, 20)
    readings[START + 2 : START + 2 + gap_rows] = np.nan
    assert swept(known_model(longest=2), readings).roughness[START, 0] == roughness


# What earlier glitches teach


def model_after(rows, spikes=(), width=1):
    """Return the model of white noise, with the glitch statistics of so many `rows` that had these sizes of spike."""
    table = new_table(np.zeros((rows, width)), 1)
    spike_rows = 2 * np.arange(len(spikes))
    table.readings[spike_rows, 0] = spikes
    table.labels[spike_rows, 0] = GLITCH
    statistics = GlitchStatistics()
    statistics.add(table, 0, rows, np.ones(width), 1.0)
    mean, deviation = statistics.log_size_law()
    return known_model(
        width,
        run_penalties=-np.log(statistics.rates()),
        log_size_mean=mean,
        log_size_deviation=deviation,
        event_width=statistics.event_width(width),
    )


def test_a_short_healthy_log_has_a_threshold_of_about_four_deviations():
    """`_PRIOR_RATE`, `_PRIOR_LOG_SIZE_DEVIATION`"""
    model = model_after(20)
    assert repairs(model, 3.81) == 0
    assert repairs(model, 3.9) == 1


def test_a_long_healthy_log_raises_the_threshold():
    """`_PRIOR_CELLS`"""
    model = model_after(30_000)
    assert repairs(model, 4.91) == 0
    assert repairs(model, 5.03) == 1


def test_two_high_rows_may_each_be_lower_than_a_spike():
    """`_PRIOR_LENGTH_EXPONENT`"""
    model = model_after(20)
    assert repairs(model, 3.06, 3.06) == 0
    assert repairs(model, 3.14, 3.14) == 2


def test_a_few_large_spikes_make_a_small_one_less_likely():
    """`_PRIOR_SIZE`, `_PRIOR_GLITCHES`"""
    model = model_after(1000, [100] * 20)
    assert repairs(model, 3.96) == 0
    assert repairs(model, 4.05) == 1


def test_many_equal_spikes_do_not_rule_out_a_much_smaller_one():
    """`_LEAST_LOG_SIZE_DEVIATION`"""
    model = model_after(20_000, [16] * 200)
    assert repairs(model, 4.1) == 0
    assert repairs(model, 4.5) == 1


def test_one_enormous_spike_hardly_changes_what_is_expected():
    """`_LARGEST_LOG_SIZE`"""
    model = model_after(1000, [1e8])
    assert repairs(model, 4.22) == 0
    assert repairs(model, 4.33) == 1


@pytest.mark.parametrize(("width", "repaired"), [(8, 0), (9, 2)])
def test_two_spikes_in_one_row_are_chance_only_in_a_wide_table(width, repaired):
    """`_LEAST_COINCIDENCE_RATE`, `_COINCIDENCE_PROBABILITY`"""
    assert repairs(model_after(1000, width=width), [20, 20]) == repaired


# Fitting the autoregression


def learnt(readings, lags=1):
    """Return the model that is fitted to the `readings`, 100 rows at a time, with no repairs and equal weights."""
    table = unswept(readings, lags)
    learner = ModelLearner(lags, np.zeros(readings.shape[1]))
    for start in range(lags, len(readings), 100):
        learner.add(table, start, min(start + 100, len(readings)), None)
    return learner.model()


def learnt_in_turn(*blocks):
    """Return the model after some `blocks` of rows, each weighted by the model of those before it, with no repairs."""
    learner = ModelLearner(1, np.zeros(blocks[0].shape[1]))
    learner.add(unswept(blocks[0]), 1, len(blocks[0]), None)
    for readings in blocks[1:]:
        model = learner.model()
        never_repairs = model._replace(run_penalties=np.full(LONGEST_RUN, np.inf))
        learner.add(swept(never_repairs, readings), 1, len(readings), model)
    return learner.model()


def noise(rows, width=1, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, width))


def pole_after_a_change(rows, width, lags):
    """Return the columns' mean first coefficient, when 6,000 rows with a pole of 0.5 precede `rows` with -0.5."""
    before = lfilter([1], [1, -0.5], noise(6000, width), axis=0)
    after = lfilter([1], [1, 0.5], noise(rows, width, seed=1), axis=0)
    return np.diag(learnt(np.vstack([before, after]), lags).coefficients)[:width].mean()


def test_the_model_follows_a_change_within_about_a_thousand_rows():
    """`learning._MEMORY_ROWS`"""
    assert pole_after_a_change(800, width=4, lags=1) > 0
    assert pole_after_a_change(1300, width=4, lags=1) < 0


def test_a_wide_table_follows_a_change_more_slowly():
    """`_MEMORY_PER_REGRESSOR`"""
    assert pole_after_a_change(1500, width=50, lags=3) > 0
    assert pole_after_a_change(2300, width=50, lags=3) < 0


def zigzag(rows, width=1):
    """Return a log whose first column is 1 and -1 in turn, so that its true pole is -1. Other columns are 0."""
    readings = np.zeros((rows, width))
    readings[:, 0] = np.resize([1, -1], rows)
    return readings


def test_a_pattern_is_trusted_only_when_it_has_lasted():
    """`_RIDGE_ROWS`"""
    assert learnt(zigzag(13)).coefficients[0, 0] == pytest.approx(-0.73, abs=0.05)
    assert learnt(zigzag(401)).coefficients[0, 0] == pytest.approx(-1, abs=0.05)


def test_a_pattern_among_many_columns_is_trusted_less():
    """`_RIDGE_GROWTH_ROWS`"""
    assert learnt(zigzag(13, width=10)).coefficients[0, 0] == pytest.approx(-0.46, abs=0.05)
    assert learnt(zigzag(401, width=10)).coefficients[0, 0] == pytest.approx(-1, abs=0.05)


def test_a_noiseless_column_may_still_waver():
    """`_LEAST_NOISE`"""
    model = learnt(np.zeros((500, 1)))
    assert repairs(model, 3e-4) == 0
    assert repairs(model, 8e-4) == 1


def test_twin_columns_may_differ_slightly():
    """`_LEAST_SHRINKAGE`"""
    model = learnt(noise(6000).repeat(2, axis=1))
    assert repairs(model, 0.0134) == 0
    assert repairs(model, 0.0151) == 1


@pytest.mark.parametrize(("true_degrees", "found"), [(3, 4), (10, 10), (1000, 60)])
def test_the_tail_of_the_noise_is_recognised(true_degrees, found):
    """`_DEGREES_OF_FREEDOM`, `_VARIANCE_FACTORS`"""
    readings = np.random.default_rng(0).standard_t(true_degrees, (4000, 1))
    assert learnt_in_turn(readings, readings).degrees_of_freedom == found


def test_under_heavy_tailed_noise_a_spike_must_be_far_larger():
    """`_HEAVY_TAIL_PENALTY`"""
    readings = np.random.default_rng(0).standard_t(3, (1000, 1))
    model = learnt_in_turn(readings, readings)
    assert repairs(model, 162.0) == 0
    assert repairs(model, 182.0) == 1


def test_noise_that_has_tripled_raises_the_threshold_at_once():
    """`_NOISE_GROWTH_THRESHOLD`"""
    model = learnt_in_turn(noise(3000, 4), 3 * noise(300, 4, seed=1))
    assert repairs(model, 19.9) == 0
    assert repairs(model, 22.4) == 1


def test_one_very_noisy_block_does_not_erase_the_earlier_rows():
    """`_MOST_EXTRA_FORGETTING`"""
    model = learnt_in_turn(noise(3000, 4), 10 * noise(100, 4, seed=1))
    assert repairs(model, 19.8) == 0
    assert repairs(model, 22.3) == 1


def test_a_few_steps_count_like_moves_of_four_times_the_usual_size():
    """`_MOVE_CLIP`"""
    staircase = (np.arange(101) // 10)[:, None]
    mean_moves = {}
    for height in (0, 1000):
        model = learnt_in_turn(zigzag(101), zigzag(101) + height * staircase)
        mean_moves[height] = model.mean_move[0]
    assert mean_moves == pytest.approx({0: 2.0, 1000: 2.3}, abs=0.05)


# The first rows, and refitting


def first_guess(readings):
    """Return the number of cells that the first guess takes for glitches."""
    table = new_table(readings, 1)
    apply_hampel_filter(table, len(readings))
    return np.count_nonzero(table.labels == GLITCH)


def test_the_first_guess_takes_eight_high_rows_for_a_level():
    """`_HAMPEL_WINDOW`"""
    assert first_guess(log_with(*np.ones(7))) == 7
    assert first_guess(log_with(*np.ones(8))) == 0


@pytest.mark.parametrize(("size", "guessed"), [(4.5, 0), (5.5, 1)])
def test_the_first_guess_takes_five_deviations_for_a_glitch(size, guessed):
    """`_HAMPEL_THRESHOLD`, `_ONE_SIGMA_QUANTILE`"""
    readings = np.resize([0.0, 1.0, 0.0, -1.0], (ROWS, 1))
    readings[START] = size
    assert first_guess(readings) == guessed


def test_the_first_guess_lets_a_flat_column_waver():
    """`_LEAST_HAMPEL_DEVIATION`"""
    assert first_guess(log_with(0.004)) == 0
    assert first_guess(log_with(0.006)) == 1


def predicts_echo(rows, delay):
    """Return whether the second pass predicts a column that repeats another one `delay` rows later."""
    source = noise(rows + delay)
    readings = np.hstack([source[delay:], source[:-delay]])
    proposals = SecondPass(readings, np.zeros(2)).push(np.zeros((0, 2)), final=True)
    return np.median(proposals.residuals[:, 1]) < 0.3


def test_the_model_looks_back_three_rows():
    """`_MOST_LAGS`"""
    assert predicts_echo(500, delay=3)
    assert not predicts_echo(500, delay=4)


def test_a_very_short_log_gets_fewer_lags():
    """`_ROWS_PER_REGRESSOR`"""
    assert predicts_echo(48, delay=3)
    assert not predicts_echo(47, delay=3)


@pytest.mark.parametrize(("rows", "last_learnt"), [(120, 119), (121, 108)])
def test_only_a_short_log_learns_its_undecided_rows(rows, last_learnt):
    """`_SHORT_BATCH_ROWS`"""
    ramp = np.arange(float(rows))[:, None]
    _, learner, _ = fit_first_rows(ramp, 1, np.ones(1), 0)
    assert learner.model().high[0] == last_learnt


@pytest.mark.parametrize(("rows", "interval"), [(600, 100), (6000, 200), (36_000, 1000)])
def test_the_model_is_refitted_less_often_as_the_log_grows(rows, interval):
    """`_SHORTEST_REFIT_INTERVAL`, `_REFIT_INTERVAL_DIVISOR`, `_LONGEST_REFIT_INTERVAL`"""
    second_pass = SecondPass(noise(500), np.zeros(1))
    second_pass.push(noise(rows - 500, seed=1), final=False)

    # While a column stands still, its residual changes only when the model does.
    residuals = second_pass.push(np.ones((2500, 1)), final=False).residuals[20:, 0]
    first_fit, second_fit = np.flatnonzero(np.diff(residuals))[:2]
    assert second_fit - first_fit == pytest.approx(interval, rel=0.05)


# Numerical guards. Their exact sizes do not matter, so these tests fail only if a guard is removed.


def test_a_model_is_fitted_even_if_no_row_is_complete_enough_to_learn_from():
    readings = np.where(np.arange(300)[:, None] % 3 == np.arange(3), noise(300, 3), np.nan)
    proposals = SecondPass(readings, np.zeros(3)).push(readings[:0], final=True)
    assert np.isfinite(proposals.values).all()


def test_readings_whose_squares_overflow_do_not_blind_the_model():
    readings = noise(700, 2)
    readings[300:320, 0] = 1e300 * (1 + noise(20)[:, 0] / 10)
    readings[650, 1] = 30
    proposals = SecondPass(readings[:500], np.zeros(2)).push(readings[500:], final=True)
    assert proposals.labels[650, 1] == GLITCH


def test_a_column_that_repeats_half_of_its_readings_does_not_look_quieter():
    """A repeat has no noise of its own. If that were not made up for, ordinary moves would look like glitches."""
    random = np.random.default_rng(0)
    moves = random.normal(size=(6000, 2))
    moves[1::2, 1] = 0.0
    model = learnt_in_turn(*np.split(moves.cumsum(axis=0), 20))
    variances = 1 / model.signature_norms[:, 0, 0]
    assert variances[1] > 0.65 * variances[0]
