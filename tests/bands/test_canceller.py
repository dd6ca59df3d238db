"""The engine of `cancel`, and its Python function."""

import numpy as np
import pytest
from support import echoes
from support.command import codes
from support.echoes import babble, decibels, echo_reduction, simulated, through_a_room
from support.spikes import RECORDINGS

from orhorls_cli import cancel
from orhorls_cli.bands.kernels import rls
from orhorls_cli.bands.transform import Analysis, Synthesis, latency
from orhorls_cli.pipeline.cancel import api, cancellation

RATE = 8000
BEST_PEERS = (17.4, 9.8, 13.3, 11.2, 14.6)
"""In decibels, on the public mixtures."""


def plain_echo(references, recording, prior):
    """The equations of the kernel's docstring, for one band. `references` is (references, frames)."""
    w = np.zeros(len(prior), complex)
    x = np.zeros(len(prior), complex)
    p = np.diag(prior).astype(complex)
    v = 0.0
    echo = []
    for played, y in zip(references.T, recording, strict=True):
        x = np.r_[played, x][: len(prior)]
        drifted = p.diagonal().real + 0.005 * (np.abs(w) ** 2 + 0.005 * prior)
        np.fill_diagonal(p, np.minimum(drifted, 10 * prior))
        e = y - w.conj() @ x
        v = 0.7 * v + 0.3 * abs(e) ** 2 + 1e-12
        k = p @ x / (v + (x.conj() @ p @ x).real)
        w = w + k * e.conj()
        p = p - np.outer(k, (p @ x).conj())
        echo.append(w.conj() @ x)
    return np.array(echo)


@pytest.mark.parametrize(("references", "bands"), [(1, 9), (2, 7), (3, 4)])
def test_the_kernel_is_the_plain_form(references, bands):
    random = np.random.default_rng(bands)
    played = random.normal(size=(references, 900, bands, 2)).astype(np.float32).view(np.complex64)[..., 0]
    played[:, 100:700] = 0  # long enough for the variances to reach their limit
    heard = (1 + 2j) * played[0] + np.roll(played[-1], 2, axis=0) + 0.1 * random.normal(size=(900, bands))
    heard = heard.astype(np.complex64)
    prior = np.repeat([0.5, 0.3, 0.1, 0.05], references)
    echo = np.empty_like(heard)
    rls.estimate_echo(rls.new_filters(bands, prior), played, heard, echo)
    for band in range(bands):
        np.testing.assert_allclose(echo[:, band], plain_echo(played[:, :, band], heard[:, band], prior), atol=1e-5)


@pytest.mark.parametrize("hop", [1, 45, 128])
def test_the_transform_and_its_inverse_only_delay(hop):
    samples = np.random.default_rng(hop).normal(size=(2, 40 * hop))
    back = Synthesis(hop, 2).samples(Analysis(hop, 2).spectra(samples))
    np.testing.assert_allclose(back[:, latency(hop) :], samples[:, : -latency(hop)], atol=1e-5)


@pytest.mark.parametrize(("rate", "delay"), [(8000, 0.0), (8000, 1.0), (44100, 0.3), (1000, 0.05)])
def test_it_finds_the_delay_and_spares_the_talker_at_any_rate(rate, delay):
    mixture = simulated(1, rate=rate, delay=delay)
    result = cancel(mixture.heard, mixture.played, rate)
    assert result.delay == pytest.approx(delay, abs=0.002)
    assert echo_reduction(mixture, result.values) > 12
    assert result.reduction_db == pytest.approx([decibels(mixture.heard, result.values)])
    assert result.findings == []


def test_the_delay_is_that_of_the_direct_sound_and_not_of_a_louder_reflection():
    played = babble(np.random.default_rng(2), 4 * RATE, RATE)
    heard = 0.8 * np.roll(played, 400) + np.roll(played, 640)
    assert cancel(heard, played, RATE).delay == 400 / RATE


def test_a_given_delay_may_be_over_a_second():
    mixture = simulated(3, delay=1.5)
    result = cancel(mixture.heard, mixture.played, RATE, delay=1.5)
    assert result.delay == 1.5 and echo_reduction(mixture, result.values) > 12


def test_a_long_path_needs_a_long_tail():
    mixture = simulated(4, seconds=15, talk=0.05, decay=0.12)
    short, long = (cancel(mixture.heard, mixture.played, RATE, tail=tail).values for tail in (0.1, 0.5))
    assert echo_reduction(mixture, long) > echo_reduction(mixture, short) + 4


@pytest.mark.parametrize("gain", [1e-40, 32768, 1e40])
def test_the_levels_do_not_matter(gain):
    mixture = simulated(5, seconds=2)
    usual = cancel(mixture.heard, mixture.played, RATE).values
    np.testing.assert_allclose(
        cancel(mixture.heard * gain, mixture.played / gain, RATE).values / gain, usual, atol=1e-5
    )


@pytest.mark.parametrize("length", [1, 777, 10**6])
def test_the_length_of_the_blocks_changes_no_bit(length, monkeypatch):
    mixture = simulated(6, seconds=2.1)
    usual = cancel(mixture.heard, mixture.played, RATE).values
    monkeypatch.setattr(cancellation, "BLOCK_SAMPLES", length)
    monkeypatch.setattr(api, "BLOCK_SAMPLES", length + 10)
    assert np.array_equal(cancel(mixture.heard, mixture.played, RATE).values, usual)


def test_several_references_and_microphones():
    random = np.random.default_rng(7)
    played = np.column_stack([gain * babble(random, 6 * RATE, RATE) for gain in (1, 1000, 0)])
    heard = np.column_stack(
        [through_a_room(random, played[:, 0], RATE) + through_a_room(random, played[:, 1] / 1000, RATE) for _ in "ab"]
    )
    result = cancel(heard, played, RATE)
    assert result.values.shape == heard.shape and result.reduction_db.min() > 15


def test_it_follows_a_path_that_changes():
    first = simulated(8, talk=0.05)
    second = simulated(9, talk=0.05)
    left = cancel(np.r_[first.heard, second.heard], np.r_[first.played, second.played], RATE).values
    assert decibels((second.heard - second.talker)[-3 * RATE :], (left[-6 * RATE :] - second.talker)[-3 * RATE :]) > 20


@pytest.mark.parametrize("reference_plays", [False, True])
def test_it_recovers_from_a_long_silence(reference_plays):
    """The microphone is muted for two minutes."""
    mixture = simulated(10, talk=0.05)
    heard = np.r_[mixture.heard, np.zeros(120 * RATE), mixture.heard]
    played = np.r_[mixture.played, np.tile(mixture.played, 20) * reference_plays, mixture.played]
    left = cancel(heard, played, RATE).values
    assert decibels(heard[-3 * RATE :], (left[-6 * RATE :] - mixture.talker)[-3 * RATE :]) > 20
    assert not left[7 * RATE : -7 * RATE].any()


def test_it_learns_an_echo_that_begins_late():
    """The loudspeaker is off at first, so that the filter becomes sure that there is no echo."""
    mixture = simulated(10, seconds=30, talk=0.05)
    heard = np.r_[mixture.talker[: 10 * RATE], mixture.heard[10 * RATE :]]
    left = cancel(heard, mixture.played, RATE).values - mixture.talker
    assert decibels(heard[-5 * RATE :], left[-5 * RATE :]) > 20


def test_the_delay_is_found_under_a_loud_talker():
    mixture = simulated(15, talk=10, delay=0.4)
    assert cancel(mixture.heard, mixture.played, RATE).delay == pytest.approx(0.4, abs=0.002)


def test_it_removes_mains_hum():
    random = np.random.default_rng(11)
    times = np.arange(10 * RATE) / RATE
    talker = babble(random, len(times), RATE)
    hum = np.sin(2 * np.pi * 50.02 * times + 1)
    result = cancel(hum + talker, np.sin(2 * np.pi * 50.02 * times) + 1e-3 * random.normal(size=len(times)), RATE)
    assert decibels(hum, result.values - talker) > 25 and result.findings == []


def test_complex_signals_stay_complex():
    played = np.random.default_rng(12).normal(size=(3 * RATE, 2)).view(complex)[:, 0]
    heard = (0.3 - 1j) * np.r_[np.zeros(20), played[:-20]]
    result = cancel(heard, played, RATE)
    assert result.values.dtype == complex and result.reduction_db.shape == (1,) and result.reduction_db[0] > 20


@pytest.mark.parametrize("level", [0.0, 0.25])
def test_a_still_reference_changes_nothing(level):
    heard = simulated(13, seconds=1).heard
    result = cancel(heard, np.full(RATE, level), RATE)
    assert np.array_equal(result.values, heard) and codes(result) == ["nothing_cancelled"]


@pytest.mark.parametrize("length", [1, 2, 100])
def test_a_few_samples_are_no_error(length):
    heard, played = np.random.default_rng(length).normal(size=(2, length))
    assert np.isfinite(cancel(heard, played, RATE).values).all()


SPOILT = {
    "nothing_cancelled": lambda mixture: (mixture.talker, mixture.played),
    "files_swapped": lambda mixture: (mixture.played, mixture.heard),
    "recording_clipped": lambda mixture: (mixture.heard.clip(-0.1, 0.1), mixture.played),
    "short_reference": lambda mixture: (mixture.heard, mixture.played[: 4 * RATE]),
}


@pytest.mark.parametrize("code", SPOILT)
def test_what_is_wrong_is_named(code):
    assert codes(cancel(*SPOILT[code](simulated(14)), RATE)) == [code]


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (([], [1.0], RATE), {}, "no samples"),
        (([1.0], [0.0, np.nan], RATE), {}, "reference .* sample 1 "),
        (([1.0, np.inf], [1.0], RATE), {}, "recording .* sample 1 "),
        (([1.0, 1e200], [1.0], RATE), {}, "too large"),
        ((np.ones((2, 500)), [1.0], RATE), {}, "samples, channels"),
        (([1.0], np.ones((500, 9)), RATE), {}, "limit"),
        (([1.0], [1.0], 0), {}, "rate"),
        (([1.0], [1.0], RATE), {"tail": 100}, "limit"),
        (([1.0], [1.0], RATE), {"tail": 0}, "tail"),
        (([1.0], [1.0], RATE), {"delay": "soon"}, "delay"),
    ],
)
def test_bad_input_is_refused(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        cancel(*arguments, **options)


@pytest.mark.skipif(not (RECORDINGS / "echo").is_dir(), reason="needs the recordings")
@pytest.mark.parametrize(("name", "best_peer"), list(zip(echoes.MIXTURES, BEST_PEERS, strict=True)))
def test_it_is_ahead_of_the_published_outputs(name, best_peer):
    mixture = echoes.recorded(name)
    assert echo_reduction(mixture, cancel(mixture.heard, mixture.played, 16000).values) > best_peer + 1
