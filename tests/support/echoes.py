"""Simulated and recorded echoes."""

from typing import NamedTuple

import numpy as np
import soundfile
from scipy.signal import fftconvolve, lfilter
from support.spikes import RECORDINGS

MIXTURES = ("talk1", "talk2", "moved1", "moved2", "room")
"""Public recordings at 16 kHz, with a talker over the echo."""


class Mixture(NamedTuple):
    played: np.ndarray
    heard: np.ndarray
    talker: np.ndarray


def decibels(before, after):
    return float(10 * np.log10(np.sum(np.abs(before) ** 2) / np.sum(np.abs(after) ** 2)))


def echo_reduction(mixture, left):
    """The echo's power over that of all that is wrong in `left`: echo that stays, and harm to the talker."""
    return decibels(mixture.heard - mixture.talker, left - mixture.talker)


def babble(random, samples, rate):
    """Coloured noise in bursts of a fifth of a second, whose resonance changes as that of speech does."""
    length = max(rate // 5, 1)
    bursts = []
    for _ in range(-(-samples // length)):
        resonance = [1, -1.8 * np.cos(random.uniform(0.1, 1.5)), 0.81]
        burst = lfilter([1], resonance, random.standard_normal(length))
        bursts.append(0.05 * burst / burst.std() * np.hanning(length) * random.uniform(0, 1.5))
    return np.concatenate(bursts)[:samples]


def through_a_room(random, played, rate, delay=0.01, decay=0.012):
    """`decay` is the time in which the reverberation falls by a factor of e. Both are in seconds."""
    times = np.arange(round(6 * decay * rate)) / rate
    path = random.standard_normal(len(times)) * np.exp(-times / decay) / np.sqrt(decay * rate)
    path[0] = 1.0
    return 0.5 * fftconvolve(played, np.r_[np.zeros(round(delay * rate)), path])[: len(played)]


def simulated(seed, seconds=6, rate=8000, talk=0.5, **room):
    """The talker has `talk` times the loudspeaker's size."""
    random = np.random.default_rng(seed)
    played = babble(random, round(seconds * rate), rate)
    talker = talk * babble(random, len(played), rate)
    return Mixture(played, through_a_room(random, played, rate, **room) + talker, talker)


def recorded(name):
    """`laptop` has no talker."""
    played, heard = (soundfile.read(RECORDINGS / "echo" / f"{name}_{part}.wav")[0] for part in ("far", "mic"))
    talker = RECORDINGS / "echo" / f"{name}_near.wav"
    return Mixture(played, heard, soundfile.read(talker)[0] if talker.exists() else 0 * heard)
