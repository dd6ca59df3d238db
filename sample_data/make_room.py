"""Write a simulated tune, and a room's recording of it: python sample_data/make_room.py MUSIC.flac ROOM.flac"""

import sys

import numpy as np
import soundfile
from scipy.signal import fftconvolve

RATE = 8000
SAMPLES = 5 * RATE
NOTE = RATE // 4
"""Samples in each note of the tune."""
DELAY = 400
"""Samples before the microphone hears the loudspeaker: 50 ms."""
PATH_TAPS = 800
NOISE = 0.0003


def tune(random: np.random.Generator) -> np.ndarray:
    """Plucked notes, each with a drum beat of noise."""
    times = np.arange(NOTE) / RATE
    notes = []
    for semitone in random.choice([0, 3, 5, 7, 10, 12], SAMPLES // NOTE):
        pitch = 220 * 2 ** (semitone / 12)
        string = sum(np.sin(2 * np.pi * harmonic * pitch * times) / harmonic for harmonic in range(1, 9))
        drum = random.standard_normal(NOTE) * np.exp(-20 * times)
        notes.append(0.12 * string * np.exp(-8 * times) + 0.1 * drum)
    return np.concatenate(notes)


def voice() -> np.ndarray:
    """A hum of gliding pitch, from 2.5 s to 4 s."""
    times = np.arange(SAMPLES) / RATE
    phase = 2 * np.pi * np.cumsum(170 + 40 * np.sin(2 * np.pi * 1.5 * times)) / RATE
    hum = sum(np.sin(harmonic * phase) / harmonic for harmonic in range(1, 13))
    loudness = np.sin(2 * np.pi * (times - 2.5)) ** 2 * (times > 2.5) * (times < 4)
    return 0.04 * hum * loudness


def main(music_path: str, room_path: str) -> None:
    random = np.random.default_rng(1)
    music = tune(random)
    path = 0.06 * random.standard_normal(PATH_TAPS) * np.exp(-np.arange(PATH_TAPS) / 100)
    path[0] = 0.5
    echo = fftconvolve(music, np.concatenate([np.zeros(DELAY), path]))[:SAMPLES]
    soundfile.write(music_path, music, RATE, "PCM_16")
    soundfile.write(room_path, echo + voice() + NOISE * random.standard_normal(SAMPLES), RATE, "PCM_16")


if __name__ == "__main__":
    main(*sys.argv[1:])
