"""Print a simulated boiler log as CSV: python sample_data/make_sensor_log.py > sample_data/sensor_log.csv"""

import numpy as np

ROWS = 3000
INPUTS = {"fuel_flow": (42.0, 4.0), "air_flow": (510.0, 35.0), "feed_temp": (68.0, 3.0), "damper": (55.0, 9.0)}
"""Each input's mean and standard deviation."""
OUTPUTS = {
    "steam_temp": ([2.4, -0.08, 0.6, 0.0], 210.0, 0.8),
    "pressure": ([0.31, 0.0, 0.05, -0.02], 2.5, 0.1),
    "flue_o2": ([-0.18, 0.015, 0.0, 0.03], 3.0, 0.07),
}
"""Each output's coefficients, intercept and noise deviation."""


def wandering(random: np.random.Generator, columns: int, memory: float) -> np.ndarray:
    """Independent first-order autoregressions of unit variance."""
    values = random.standard_normal((ROWS, columns))
    for row in range(1, ROWS):
        values[row] = memory * values[row - 1] + np.sqrt(1 - memory**2) * values[row]
    return values


def main() -> None:
    random = np.random.default_rng(1)
    mean, deviation = np.array(list(INPUTS.values())).T
    system, intercept, noise = (np.array(part) for part in zip(*OUTPUTS.values(), strict=True))
    x = np.round(mean + deviation * wandering(random, len(INPUTS), 0.9), 2)
    y = x @ system.T + intercept + noise * wandering(random, len(OUTPUTS), 0.3)
    y += (random.random(y.shape) < 0.05) * random.uniform(-10, 10, y.shape) * y.std(axis=0)
    y[random.random(y.shape) < 0.005] = np.nan
    times = np.datetime64("2025-03-01T00:00") + np.arange(ROWS)
    print("time", *INPUTS, *OUTPUTS, sep=",")
    for time, inputs, outputs in zip(times, x, y, strict=True):
        cells = [f"{value:.2f}" for value in inputs] + ["" if np.isnan(value) else f"{value:.3f}" for value in outputs]
        print(time, *cells, sep=",")


if __name__ == "__main__":
    main()
