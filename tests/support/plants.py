"""Plants with known step responses, logged as badly as real ones are. Shared by the tests and the benchmarks."""

from typing import NamedTuple

import numpy as np
from scipy.signal import cont2discrete, dlsim, lfilter
from support.spikes import RECORDINGS

from orhorls_cli import identify


class Log(NamedTuple):
    columns: dict
    """With `y`, and perhaps `time`, in seconds."""
    plants: dict
    """For each true input, the function that gives its response, a second at a time."""
    horizon: int = 150

    def but(self, **columns):
        return self._replace(columns=self.columns | columns)

    def take(self, rows):
        timed = {"time": np.arange(len(self.columns["y"]), dtype=float)} | self.columns
        return self._replace(columns={name: values[rows] for name, values in timed.items()})

    def csv(self, path):
        table = np.column_stack(list(self.columns.values()))
        np.savetxt(path, table, "%.5f", ",", header=",".join(self.columns), comments="")
        return path


def transfer(numerator, denominator, dead=0):
    """A plant in continuous time, whose input is held between the rows."""
    (b,), a, _ = cont2discrete((numerator, denominator), 1.0)
    return lambda u: lfilter(np.append(np.zeros(dead), b), a, u)


def staircase(random, rows, hold):
    changes = (np.arange(rows) > hold // 2) & (random.random(rows) < 1 / hold)
    return np.append(0, random.uniform(-8, 8, changes.sum()))[changes.cumsum()]


def drifting(random, rows, pole, size):
    return lfilter([size * np.sqrt(1 - pole**2)], [1, -pole], random.standard_normal(rows + 5000))[5000:]


HEATER = transfer([1.5], [25, 1], 7)


def open_loop(random, plant=HEATER, rows=3000, hold=90, u=None, noise=0.04, horizon=150):
    u = staircase(random, rows, hold) if u is None else u
    y = plant(u)
    return Log({"u": 40 + u, "y": 70 + y + noise * y.std() * random.standard_normal(len(u))}, {"u": plant}, horizon)


def several_inputs(random):
    plants = {"a": transfer([2], [15, 1], 1), "b": transfer([-1], [40, 1], 60), "c": transfer([1], [200, 30, 1], 12)}
    inputs = {name: staircase(random, 3000, 90) for name in plants}
    y = sum(plants[name](u) for name, u in inputs.items())
    return Log({**inputs, "y": y + random.normal(0, 0.3, 3000)}, plants, 300)


def under_control(random, set_point, load, control):
    """`control(error, summed errors, last input)` gives the input."""
    (u, y), state, summed, pole = np.zeros((2, len(load))), 0.0, 0.0, np.exp(-1 / 25)
    for row in range(len(load)):
        state = pole * state + (1 - pole) * (1.5 * u[row - 8] + load[row])
        y[row] = state + 0.1 * random.standard_normal()
        summed += set_point[row] - y[row]
        u[row] = control(set_point[row] - y[row], summed, u[row - 1])
    return Log({"target": 60 + set_point, "u": 30 + u, "y": 60 + y}, {"u": HEATER})


def pi_loop(random, moves=1.0, load=0.3):
    target, loads = moves * staircase(random, 4000, 200), drifting(random, 4000, 0.9, load)
    return under_control(random, target, loads, lambda error, summed, _: 0.8 * error + summed / 30)


def thermostat(random):
    def switch(error, _, last):
        return 20.0 if error > 1 else 0.0 if error < -1 else last

    return under_control(random, np.full(4000, 15.0), drifting(random, 4000, 0.9, 1), switch)


def crowded(random):
    """Beside the input: its second meter, a sensor downstream, another on the output, and unrelated tags."""
    log = open_loop(random)
    u, y = log.columns["u"], log.columns["y"] + drifting(random, 3000, 0.97, 0.7)
    noise = 0.1 * random.standard_normal((3, 3000))
    others = {"meter": 3 * u + noise[0], "after": transfer([1], [5, 1], 2)(y - 70) + noise[1], "spare": y + noise[2]}
    return log.but(y=y, **others, slow=drifting(random, 3000, 0.99, 2), steps=staircase(random, 3000, 100))


def on_change(random):
    log, kept = open_loop(random, rows=9000, hold=400, noise=0.002), [0]
    u, y = log.columns["u"], log.columns["y"]
    for row in range(len(u)):
        kept += [row] * int(u[row] != u[kept[-1]] or abs(y[row] - y[kept[-1]]) > 0.25)
    return log.take(kept)


def glitched(random):
    """Spikes and gaps in the input, a code in both columns, and a burst in the output."""
    u, y = (log := open_loop(random)).columns.values()
    u += (random.random(3000) < 0.02) * random.uniform(-300, 300, 3000)
    u[1500:1700], y[2200:2240] = np.nan, 300 + random.random(40)
    u[400:420] = y[400:420] = -9999
    return log


def tank(random):
    u = staircase(random, 3060, 120)
    return open_loop(random, transfer([0.02], [1, 0], 4), u=u[60:] - u[:-60], noise=0.02)


def coarse_clock(random):
    return open_loop(random).but(time=np.arange(3000) // 4 * 4.0)


KINDS = {
    "first order": open_loop,
    "a dead time for each input": several_inputs,
    "a long dead time": lambda r: open_loop(r, transfer([2], [20, 1], 200), rows=5000, horizon=350),
    "underdamped": lambda r: open_loop(r, transfer([2], [100, 4, 1], 10), horizon=300),
    "inverse response": lambda r: open_loop(r, transfer([-30, 2], [200, 30, 1], 3)),
    "static": lambda r: open_loop(r, lambda u: 2 * u),
    "an integrator": tank,
    "oversampled": lambda r: open_loop(r, transfer([2], [900, 1], 50), rows=40_000, hold=2500, horizon=5000),
    "idle at first": lambda r: open_loop(r, u=np.append(np.zeros(20_000), staircase(r, 2000, 90))),
    "one step": lambda r: open_loop(r, u=np.append(0, np.full(300, 10.0)), noise=0.02),
    "a square wave": lambda r: open_loop(r, u=5.0 * (np.arange(3000) // 100 % 2)),
    "not at rest": lambda r: open_loop(r).take(slice(1010, None)),
    "newest first": lambda r: open_loop(r).take(slice(None, None, -1)),
    "shuffled and repeated": lambda r: open_loop(r).take(r.permutation(np.r_[:3000, :300])),
    "uneven": lambda r: open_loop(r, rows=6000).take(r.random(6000) < 0.5),
    "a coarse clock": coarse_clock,
    "holes": lambda r: open_loop(r).take(np.r_[:700, 1200:1900, 2100:3000]),
    "logged on change": on_change,
    "glitches in the input": glitched,
    "other columns": crowded,
    "a PI loop": pi_loop,
    "a thermostat": thermostat,
}


def spiked(random, y, size):
    return y + (random.random(y.shape) < 0.05) * random.uniform(-size, size, y.shape) * y.std(axis=0)


def identified(log, **options):
    """The plant, and the names of its inputs."""
    names = [name for name in log.columns if name not in ("time", "y")]
    x = np.column_stack([log.columns[name] for name in names])
    plant = identify(x, log.columns["y"], log.columns.get("time"), **{"choose_inputs": True} | options)
    return plant, [names[int(name[1:]) - 1] for name in plant.inputs]


def response_error(log, plant, names):
    """The worst relative RMS error of the exported model's step responses. 1 if it has other inputs."""
    if names != list(log.plants):
        return 1.0
    matrices, errors = plant.state_space(), []
    times = np.arange(0, log.horizon - 1, plant.sample_time)
    for step, truth in zip(np.eye(len(names)), log.plants.values(), strict=True):
        truth = np.interp(times, np.arange(log.horizon), truth(np.ones(log.horizon)))
        own = dlsim((*(matrices[name] for name in "ABCD"), 1), np.tile(step, (len(times), 1)))[1][:, 0]
        errors.append(np.linalg.norm(own - truth) / np.linalg.norm(truth))
    return max(errors)


def step_error(kind, seed):
    """Every other seed has 5% of its outputs spiked."""
    log = KINDS[kind](random := np.random.default_rng([seed, 21]))
    if seed % 2 and kind != "glitches in the input":
        log = log.but(y=spiked(random, log.columns["y"], 10))
    try:
        return response_error(log, *identified(log))
    except ValueError:
        return 1.0


def interval_holds(seed, pole):
    log = open_loop(random := np.random.default_rng([seed, 3]), noise=0.02)
    plant = identify(log.columns["u"], log.columns["y"] + drifting(random, 3000, pole, 1.0))
    return abs(plant.gain[0, 0] - 1.5) < 1.96 * plant.gain_std_error[0, 0]


RECORDED = {"buck": 1, "cd_arm": 2, "cstr": 1, "dc_motor": 1, "evaporator": 3, "flexible": 2, "glass": 3}
RECORDED |= {"robot_arm": 1, "tanks": 1, "tclab_siso": 1}
"""The number of inputs, which come first."""


def recorded_fit(name, learner, seed=None):
    """The free-run fit on the last 30% of a recording, of the matrices that `learner(u, y)` makes of the rest.

    The run starts as many rows before those, from the state that fits the rows before them best.
    """
    u, y = np.hsplit(np.loadtxt(RECORDINGS / "plants" / f"{name}.csv", delimiter=",", skiprows=1), [RECORDED[name]])
    test = round(0.3 * len(y))
    model = learner(u[:-test], y[:-test] if seed is None else spiked(np.random.default_rng(seed), y[:-test], 20))
    u, y, seen = u[-2 * test :] - model["input_offset"], y[-2 * test :] - model["output_offset"], [model["C"]]
    with np.errstate(all="ignore"):
        while len(seen) < len(y):
            seen.append(seen[-1] @ model["A"])
        left, seen = (y - dlsim((*(model[name] for name in "ABCD"), 1), u)[1]) / y.std(0), seen / y.std(0)[:, None]
        if not np.abs(left).max() < 1e6:
            return -np.inf
        sizes = np.linalg.norm(design := np.vstack(seen[:test]), axis=0) + 1e-300
        left -= seen @ (np.linalg.lstsq(design / sizes, left[:test].ravel(), rcond=1e-9)[0] / sizes)
    return 100 * np.mean(1 - np.sqrt(np.mean(left[test:] ** 2, axis=0)) * y.std(0) / y[test:].std(0))
