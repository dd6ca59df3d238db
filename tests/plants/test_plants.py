"""What `identify` finds, and what it says of it."""

import numpy as np
import pytest
from support import plants
from support.command import codes
from support.plants import identified, open_loop, transfer
from support.spikes import RECORDINGS

from orhorls_cli import identify


@pytest.fixture
def random():
    return np.random.default_rng(1)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(plants.KINDS)))
def test_the_step_response_is_right(kind, seed):
    assert plants.step_error(kind, seed) < 0.05


def test_a_channel_is_in_continuous_time_and_the_unit_of_the_times(random):
    log = open_loop(random, transfer([-2], np.polymul([30, 1], [6, 1]), 9), noise=0.005)
    plant, _ = identified(log.but(time=np.datetime64("2025-01-01") + np.arange(3000) * np.timedelta64(10, "s")))
    (channel,) = plant.channels
    assert (plant.sample_time, plant.warnings, plant.stable) == (10, [], True)
    assert channel["gain"] == pytest.approx(-2, rel=0.005)
    assert channel["time_constants"] == pytest.approx([300, 60], rel=0.03)
    assert channel["dead_time"] == pytest.approx(90, abs=2)


def test_an_integrator_has_a_slope_and_no_gain(random):
    plant, _ = identified(plants.tank(random).but(time=np.arange(3000) * 2.0))
    assert np.isnan(plant.gain).all() and "gain" not in plant.channels[0] and not plant.stable
    assert plant.channels[0]["slope"] == pytest.approx(0.01, rel=0.02)


def test_a_plant_that_rings_has_a_period(random):
    (channel,) = identified(plants.KINDS["underdamped"](random))[0].channels
    assert channel["periods"] == pytest.approx([2 * np.pi * 10 / np.sqrt(0.96)], rel=0.02)
    assert channel["dead_time"] == pytest.approx(10, abs=1.5)


def test_each_column_that_is_left_out_has_its_reason(random):
    log = plants.crowded(random).but(count=np.arange(3000.0), off=np.zeros(3000))
    reasons = identified(log)[0].left_out.values()
    for reason, word in zip(
        reasons, ("meter", "follows", "follows", "no clear", "no clear", "counter", "constant"), strict=True
    ):
        assert word in reason


@pytest.mark.parametrize("make", [plants.pi_loop, plants.thermostat])
@pytest.mark.parametrize("named", [False, True])
def test_a_loop_gives_the_plant_and_a_warning(random, make, named):
    log = make(random)
    if named:
        del log.columns["target"]
    plant, names = identified(log, choose_inputs=not named)
    assert names == ["u"] and codes(plant)[0] == "feedback"
    assert abs(plant.gain[0, 0] - 1.5) < 3 * plant.gain_std_error[0, 0] + 0.03 and plant.channels[0]["dead_time"] > 5


def test_a_loop_whose_set_point_never_moves_is_not_learnt_backwards(random):
    log = plants.pi_loop(random, moves=0, load=3)
    plant = identify(log.columns["u"], log.columns["y"])
    assert plant.gain[0, 0] > 0 and codes(plant)[0] == "feedback"
    with pytest.raises(ValueError, match="there is feedback"):
        identified(log)


def _saturating(random):
    return open_loop(random, lambda u: plants.HEATER(np.minimum(u, 2)))


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_is_found_though_its_valve_is_read_with_noise(seed):
    random = np.random.default_rng(seed)
    log = plants.pi_loop(random)
    noise = 0.7 * np.median(np.abs(np.diff(log.columns["u"]))) * random.normal(size=len(log.columns["u"]))
    assert "feedback" in codes(identify(log.columns["u"] + noise, log.columns["y"]))


def _together(random):
    log = open_loop(random)
    return log.but(other=log.columns["u"] + 0.1 * plants.staircase(random, 3000, 90))


def _disturbed(random):
    log = open_loop(random)
    return log.but(y=log.columns["y"] + random.normal(0, 9, 3000))


def _with_friction(random):
    u = plants.staircase(random, 3000, 90)
    speed = plants.HEATER(np.sign(u) * np.maximum(np.abs(u) - 2, 0))
    return open_loop(random).but(u=u, y=speed + random.normal(0, 0.1, 3000))


def _with_backlash(random):
    u = plants.staircase(random, 3000, 90)
    stem = np.zeros(3000)
    for row in range(1, 3000):
        stem[row] = np.clip(stem[row - 1], u[row] - 1, u[row] + 1)
    return open_loop(random).but(u=40 + u, y=70 + plants.HEATER(stem) + random.normal(0, 0.1, 3000))


@pytest.mark.parametrize("make", [_with_friction, _with_backlash])
def test_friction_and_backlash_are_warned_of(random, make):
    assert "nonlinear_gain" in codes(identified(make(random))[0])


def _held_upright(random):
    """A pole at +1/40, under PI control."""
    target = plants.staircase(random, 3000, 150)
    u, y = np.zeros((2, 3000))
    state = total = 0.0
    for row in range(1, 3000):
        state = np.exp(1 / 40) * state + np.expm1(1 / 40) * u[row - 1] + random.normal(0, 0.01)
        y[row] = state + random.normal(0, 0.1)
        total += target[row] - y[row]
        u[row] = 5 * (target[row] - y[row] + total / 40)
    return open_loop(random).but(u=u, y=y)


def _drifting(random):
    log = open_loop(random)
    return log.but(y=log.columns["y"] + np.linspace(0, 20, 3000))


DOUBTS = {
    "one_frequency": lambda r: open_loop(r, u=5 * np.sin(np.arange(3000) / 16)).take(slice(500, None)),
    "ramps_only": lambda r: open_loop(r, u=np.abs(np.arange(3000) % 400 - 200) / 20 - 10),
    "unstable_plant": _held_upright,
    "drifting_output": _drifting,
    "no_short_formula": lambda r: open_loop(r, transfer([2], [100, 4, 1], 10)),
    "nonlinear_gain": _saturating,
    "test_too_short": lambda r: open_loop(r, transfer([2], [400, 1], 3), u=np.repeat([0, 5.0], [20, 200]), noise=0.01),
    "inputs_move_together": _together,
    "input_too_still": lambda r: open_loop(r).but(other=0.001 * plants.staircase(r, 3000, 500)),
    "constant_input": lambda r: open_loop(r).but(other=np.ones(3000)),
    "poor_free_run": _disturbed,
}


@pytest.mark.parametrize("code", DOUBTS)
def test_a_doubt_is_named_first(random, code):
    assert codes(identified(DOUBTS[code](random), choose_inputs=False)[0])[0] == code


@pytest.mark.parametrize("kind", ["a square wave", "one step", "static", "an integrator", "glitches in the input"])
def test_a_sound_test_gets_no_warning(random, kind):
    assert identified(plants.KINDS[kind](random))[0].warnings == []


def test_pulses_that_the_output_answers_are_no_glitches(random):
    u = plants.staircase(random, 3000, 300) + 60.0 * (random.random(3000) < 0.01)
    log = open_loop(random, u=u)
    plant, names = identified(log)
    assert plants.response_error(log, plant, names) < 0.02 and not plant.notes


def test_the_gain_s_interval_allows_for_wandering_noise():
    assert sum(plants.interval_holds(seed, 0.99) for seed in range(12)) >= 10


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(random, scale):
    u, y = open_loop(random).columns.values()
    assert identify(u * scale, y / scale).gain * scale**2 == pytest.approx(identify(u, y).gain, rel=1e-4)


def test_simulate_starts_at_rest(random):
    plant, _ = identified(open_loop(random))
    u = np.repeat([45.0, 41.0], 200)
    assert plant.simulate(u)[:, 0] == pytest.approx(77.5 + plants.HEATER(u - 45), abs=0.1)
    with pytest.raises(ValueError, match="a column for each"):
        plant.simulate(np.ones((5, 2)))


@pytest.mark.skipif(not (RECORDINGS / "plants").is_dir(), reason="the recordings are absent")
@pytest.mark.parametrize(("name", "least"), [("cstr", 85), ("robot_arm", 93), ("tclab_siso", 91), ("buck", 67)])
@pytest.mark.parametrize("seed", [None, 1])
def test_recordings(name, least, seed):
    assert plants.recorded_fit(name, lambda u, y: identify(u, y).state_space(), seed) > least - 5 * bool(seed)


@pytest.mark.parametrize("seed", [1, 2, 4, 12])
def test_a_drift_is_not_taken_for_a_slow_response(seed):
    plant, _ = identified(_drifting(np.random.default_rng(seed)), choose_inputs=False)
    assert plant.gain[0, 0] == pytest.approx(1.5, abs=0.1)
    assert plant.gain_std_error[0, 0] < 0.1
