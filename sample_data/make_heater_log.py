"""Print a simulated water heater's log as CSV: python sample_data/make_heater_log.py glitchy|test"""

import sys

import numpy as np
from scipy.signal import lfilter

ROWS = 2000
GAIN, POLES, DELAY = 0.4, (0.9, 0.6), 4
"""From the valve to the outlet. The inlet reaches it with a gain of 1, through the same poles."""


def heater(random: np.random.Generator) -> dict[str, np.ndarray]:
    valve = np.repeat(random.uniform(20, 80, ROWS), random.integers(15, 90, ROWS))[:ROWS].round()
    inlet = 12 + lfilter([0.12], [1, -0.995], random.standard_normal(ROWS))
    heat = GAIN * (valve - 50) + inlet - 12
    drive = np.append(np.full(DELAY, heat[0]), heat[:-DELAY]) + 0.4 * random.standard_normal(ROWS)
    lagging = np.poly(POLES)
    outlet = 42 + drive[0] + lfilter([lagging.sum()], lagging, drive - drive[0])
    steam = 1.5 + lfilter([0.02], [1, -0.5], valve - valve[0]) + 0.04 * valve[0] + 0.02 * random.standard_normal(ROWS)
    return {"valve": valve, "inlet": inlet, "steam": steam, "outlet": outlet}


def main(kind: str) -> None:
    random = np.random.default_rng(2)
    columns = heater(random)
    for name, values in columns.items():
        share = 0.008 if kind == "glitchy" else 0.03 * (name == "outlet")
        sizes = random.choice([-1, 1], ROWS) * random.uniform(2, 6, ROWS) * values.std()
        values += (random.random(ROWS) < share) * sizes
    if kind == "glitchy":
        columns["steam"][700:714] = 0.0
        columns["outlet"][1500:1505] += 15.0
        columns["inlet"][[*range(1100, 1104), *range(1750, 1790)]] = -9999.0
        showers = np.convolve(random.random(ROWS) < 0.006, np.ones(12))[:ROWS]
        columns["rain"] = 0.2 * random.poisson(showers * random.gamma(1.0, 2.0, ROWS))
    else:
        del columns["steam"]
    print("time", *columns, sep=",")
    for row, time in enumerate(np.datetime64("2025-06-02T06:00:00") + 10 * np.arange(ROWS)):
        print(time, *(f"{values[row]:.{0 if name == 'valve' else 2}f}" for name, values in columns.items()), sep=",")


if __name__ == "__main__":
    main(sys.argv[1])
