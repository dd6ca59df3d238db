"""Write a simulated loudspeaker's signal and its echo: python sample_data/make_echo.py SPEAKER.wav MICROPHONE.wav"""

import sys

import numpy as np
import soundfile
from scipy.signal import lfilter

RATE = 8000
ROWS = RATE
SILENCE = 800
"""Samples before the loudspeaker starts."""
DELAY = 20
"""Samples before the microphone hears it."""
PATH_TAPS = 24
NOISE = 0.001
CLICKS = 8


def main(speaker_path: str, microphone_path: str) -> None:
    random = np.random.default_rng(1)
    speaker = 0.05 * lfilter([1.0], [1.0, -0.8], random.standard_normal(ROWS))
    path = 0.4 * random.standard_normal(PATH_TAPS) * np.exp(-np.arange(PATH_TAPS) / 6)
    speaker[:SILENCE] = 0.0
    microphone = np.convolve(speaker, np.concatenate([np.zeros(DELAY), path]))[:ROWS]
    microphone[SILENCE:] += NOISE * random.standard_normal(ROWS - SILENCE)
    microphone[random.integers(SILENCE, ROWS, CLICKS)] += 0.1
    soundfile.write(speaker_path, speaker, RATE, "PCM_16")
    soundfile.write(microphone_path, microphone, RATE, "PCM_16")


if __name__ == "__main__":
    main(*sys.argv[1:])
