"""Print the accuracy figures of the docs: python tests/benchmarks/accuracy.py [PART ...]"""

import contextlib
import importlib.util
import sys
from functools import partial
from pathlib import Path

import numpy as np
import peers
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import echoes, field, glitches, identification, narrow_band, ordinary, plants
from support.generated_logs import judge, make_log
from support.measures import coverage, datasets, error_after_change, errors, fitted, oracle_error
from support.real_plants import PLANTS, eastman, free_run_test, frozen_flags
from support.spikes import RECORDINGS, SPIKE_TESTS, spike_scores

from orhorls_cli import Estimator, cancel, clean, identify
from orhorls_cli.estimators.methods import METHODS

RADIO_METHODS = (
    ("or-rls-auto", {}),
    ("or-ho-rls-fmhsdm", {}),
    ("or-ho-rls-gist", {}),
    ("or-rls-cd-mcp", {}),
    ("or-ho-rls-fmhsdm", {"ridge": 0}),
    ("rls", {"ridge": "auto"}),
    ("rls", {}),
)


def simulated(seeds):
    count = len(seeds)
    dense = datasets("dense-20db", seeds)
    print("Mean final NRMSE over the oracle's, and coverage of the 95% intervals, on dense-20db")
    oracle = oracle_error(dense)
    for method in METHODS:
        print(f"  {method:18} {errors(method, dense).mean() / oracle:7.3f}  {coverage(method, dense):.1%}")
    lagged = [errors(method, dense, x_lags=2).mean() for method in ("or-rls-auto-ar", "or-rls-auto")]
    print(f"  with --x-lags 2, or-rls-auto-ar over or-rls-auto: {lagged[0] / lagged[1]:.3f}")

    print("or-rls-auto, over the oracle")
    for scenario, overrides, options in (
        ("dense-10db", {}, {}),
        ("dense-20db", {"outlier_prob": 0.4}, {}),
        ("dense-20db", {"outlier_var": 0.25}, {}),
        ("dense-20db", {"outlier_prob": 0}, {}),
        ("sparse", {}, {"prune": True}),
    ):
        data = datasets(scenario, seeds, **overrides)
        ratio = errors("or-rls-auto", data, **options).mean() / oracle_error(data)
        print(f"  {scenario} {overrides | options}: {ratio:.3f}")

    print("nonstationary: NRMSE 150 samples after the change")
    for method in ("or-rls-auto", "or-rls-auto-ar", "or-ho-rls-fmhsdm", "or-rls-cd-mcp"):
        for forgetting in (0.97, 1.0):
            runs = [
                error_after_change(method, data, 150, forgetting=forgetting, detect_changes=True)
                for data in datasets("nonstationary", seeds)
            ]
            after, right = np.array([error for error, _ in runs]), sum(len(found) == 1 for _, found in runs)
            print(f"  {method:18} forgetting {forgetting}: mean {after.mean():.4f}, worst {after.max():.4f},", end=" ")
            print(f"one change reported in {right} of {count}")
    false = sum(len(fitted("or-rls-auto", *datasets("dense-20db", [seed], samples=100_000)).changes) for seed in seeds)
    print(f"Changes reported in {count} stationary runs of 100,000 samples: {false}")

    deficient = datasets("rank-deficient", seeds)
    for prior in ("none", "l1"):
        median = np.median(errors("or-ho-rls-gist", deficient, prior=prior))
        print(f"rank-deficient, or-ho-rls-gist, prior {prior}: median NRMSE {median:.4f}")


def recordings(seeds):
    for name in SPIKE_TESTS:
        print(f"Spike test on {name}: unspiked, spiked (mean and worst)")
        for method in ("rls", "or-ho-rls-fmhsdm", "or-rls-cd-mcp", "or-rls-auto", "or-rls-auto-ar"):
            clean, spiked = spike_scores(name, method, seeds)
            print(f"  {method:18} {clean:.3f}  {spiked.mean():.3f}  {spiked.max():.3f}")
    for name in PLANTS:
        plain, spiked = free_run_test(name, "rls"), np.array([free_run_test(name, seed=seed) for seed in seeds])
        print(f"Free run on {name}: rls {plain:.1f}, or-rls-auto {free_run_test(name):.1f}; spiked:", end=" ")
        print(f"median {np.median(spiked):.1f}, within 5 of rls on {(spiked > plain - 5).sum()} of {len(seeds)}")
    healthy, faulty = (frozen_flags(*eastman(name)).any(axis=1) for name in ("d00_te", "d06_te"))
    print(f"Frozen on Tennessee Eastman: rows flagged {healthy.mean():.1%}, in fault 6 {faulty[160:].mean():.1%}")


def _radio_contenders(lags):
    """By name, functions from x and y to the predictions."""
    contenders = {}
    for method, options in RADIO_METHODS:
        label = " ".join([method, *(f"--{name} {value}" for name, value in options.items())])
        contenders[label] = partial(_predictions, method=method, x_lags=lags, **options)
    if importlib.util.find_spec("padasip"):
        contenders["padasip"] = partial(peers.padasip_predictions, lags=lags)
    contenders["least squares on the whole file"] = partial(peers.hindsight_predictions, lags=lags)
    return contenders


def _predictions(x, y, **options):
    return Estimator(**options).update(x, y).prediction


def signals(seeds):
    for name in narrow_band.RADIO:
        x, y, lags = narrow_band.radio(name)
        print(f"{name}: reduction in dB and peak; then the median and worst reduction with impulses")
        for label, predict in _radio_contenders(lags).items():
            reduction, peak = narrow_band.scores(y, predict(x, y))
            spoilt = [narrow_band.scores(y, predict(x, narrow_band.with_impulses(y, seed)))[0] for seed in seeds[:10]]
            print(f"  {label:32} {reduction:6.1f} {peak:9.3g} {np.median(spoilt):6.1f} {min(spoilt):6.1f}")
    print(f"Speech through 256 taps: the median and worst misalignment in dB, of {len(narrow_band.SPEECH)} recordings")
    for method, options in RADIO_METHODS:
        cases = zip(narrow_band.SPEECH, seeds, strict=False)
        found = [narrow_band.speech_misalignment(name, seed, method, **options) for name, seed in cases]
        print(f"  {method:18} {options!s:18} {np.median(found):6.1f} {max(found):6.1f}")


def cancelling(seeds):
    for name in echoes.MIXTURES:
        mixture = echoes.recorded(name)
        print(f"{name}: {echoes.echo_reduction(mixture, cancel(mixture.heard, mixture.played, 16000).values):.1f} dB")
    laptop = echoes.recorded("laptop")
    left = cancel(laptop.heard, laptop.played, 16000).values
    print(f"laptop, after three seconds: {echoes.decibels(laptop.heard[48000:], left[48000:]):.1f} dB")


def logs(seeds):
    for make in ordinary.CLEAN + ordinary.SPOILT:
        passed = sum(ordinary.passes(ordinary.outcome(make, seed)) for seed in seeds)
        print(f"{make.__name__}: right on {passed} of {len(seeds)}")
    covered = sum(map(ordinary.growing_noise_covered, range(seeds[0], seeds[0] + 100)))
    print(f"Noise that grows with the signal: the 95% interval holds on {covered} of 100")
    for share in (0.01, 0.05):
        runs = [ordinary.spiked_inputs(*datasets("dense-20db", [seed]), share, seed) for seed in seeds[:10]]
        ratios, warned = [ratio for ratio, _ in runs], sum(bool(warnings) for _, warnings in runs)
        print(
            f"{share:.0%} of inputs spiked: {np.mean(ratios):.2f} x oracle, worst {max(ratios):.2f}; {warned}/10 warn"
        )


def generated(seeds):
    made = [make_log(seed) for seed in range(seeds[0], seeds[0] + 1000)]
    wrong, warned = np.array([list(map(bool, each)) for each in Parallel(-1)(map(delayed(judge), made))]).T
    faults = np.array([log.kinds["fault"] for log in made])
    print("Generated logs: count, wrong in silence, wrong with a warning, right with a warning")
    for fault in [*sorted(set(faults)), "all"]:
        chosen = (faults == fault) | (fault == "all")
        counts = (chosen, chosen & wrong & ~warned, chosen & wrong & warned, chosen & ~wrong & warned)
        print(f"  {fault:12}", *(f"{part.sum():5}" for part in counts))


def cleaning(seeds):
    for name in field.SETS:
        for label, scores in (
            ("clean", field.field_scores(name)),
            ("Hampel", field.field_scores(name, field.field_hampel)),
        ):
            print(f"{name}, {label}:", "; ".join(f"{key} {value:.3g}" for key, value in scores.items()))
    print("Glitch test: F1 and error left of clean, and of a Hampel filter at its best setting for each")
    for name in glitches.TABLES:
        table = glitches.recording(name)
        print(f"{name}: {clean(table).flagged.mean():.2%} of the unspoilt cells change")
        for kind in glitches.KINDS * (name != "pump"):
            scores = (*glitches.glitch_test(table, kind, seeds[:10]), *glitches.best_hampel(table, kind, seeds[:2]))
            marked = glitches.marked_share(table, kind, seeds[:10])
            print(f"  {kind:14}", *(f"{each:6.2f}" for each in scores), f"  {marked:.0%} changed or suspect")
    for name in ("turbine", "air quality"):
        print(
            f"clean, then run, on the {name}: "
            f"{np.mean([glitches.clean_then_run(name, seed) for seed in seeds[:10]]):.2f}"
        )


def choosing(seeds):
    dense = datasets("dense-20db", seeds)
    print(
        "dense-20db, --forgetting auto: "
        f"{errors('or-rls-auto', dense, forgetting='auto').mean() / oracle_error(dense):.3f} x oracle"
    )
    for noisy_output in (False, True):
        found = np.array(Parallel(-1)(delayed(identification.exported_error)(seed, noisy_output) for seed in seeds))
        print(f"Plants, noise on the output {noisy_output}: median error {np.median(found):.1%},", end=" ")
        print(f"within 2% on {(found < 0.02).sum()} of {len(seeds)}")
    for name in ("turbine", "air quality") * RECORDINGS.is_dir():
        ratios = (
            identification.against_hindsight(name, **each)
            for each in ({"intercept": True, "forgetting": "auto"}, {"auto": True}, {"intercept": True})
        )
        print(
            f"{name}, over the best fixed factor: --forgetting auto, --auto, neither:",
            *(f"{each:.3f}" for each in ratios),
        )
    for name in PLANTS * RECORDINGS.is_dir():
        plain, (own, *spiked) = (
            free_run_test(name, "rls"),
            Parallel(-1)(delayed(identification.chosen_free_run)(name, seed) for seed in [None, *seeds]),
        )
        print(
            f"{name}: rls {plain:.1f}, --auto {own:.1f}, spiked within 5 on "
            f"{sum(each > plain - 5 for each in spiked)} of {len(seeds)}"
        )


def _n4sid(u, y, order):
    """SIPPY's, on standardised columns."""
    from sippy_unipi import system_identification

    (u0, y0), (u_size, y_size) = (u.mean(0), y.mean(0)), (u.std(0), y.std(0))
    with contextlib.redirect_stdout(None):
        found = system_identification(
            ((y - y0) / y_size).T, ((u - u0) / u_size).T, "N4SID", SS_fixed_order=order, SS_D_required=True
        )
    parts = {
        "A": found.A,
        "B": found.B / u_size,
        "C": y_size[:, None] * found.C,
        "D": y_size[:, None] * found.D / u_size,
    }
    return parts | {"input_offset": u0, "output_offset": y0}


def _best_n4sid(name, seed):
    """At the order that is best on the test rows themselves, which flatters it."""
    return max(
        plants.recorded_fit(name, partial(_n4sid, order=order), seed) for order in (1, 2, 3, 4, 6, 8, 12, 16, 20)
    )


def _by_run(u, y):
    (estimator := Estimator(auto=True)).update(u, y)
    return estimator.state_space()


def identifying(seeds):
    parallel = Parallel(-1)
    for kind in plants.KINDS:
        found = np.array(parallel(delayed(plants.step_error)(kind, seed) for seed in seeds))
        print(
            f"{kind}: step response within 5% on {(found < 0.05).sum()} of {len(seeds)}, median {np.median(found):.1%}"
        )
    for pole in (0.0, 0.99, 0.999):
        held = parallel(delayed(plants.interval_holds)(seed, pole) for seed in range(seeds[0], seeds[0] + 200))
        print(f"The gain's 95% interval, with noise of pole {pole}: holds on {np.mean(held):.1%} of {len(held)}")
    learners = {"identify": lambda u, y: identify(u, y).state_space(), "run --auto": _by_run}
    fits = {label: lambda name, seed, own=own: plants.recorded_fit(name, own, seed) for label, own in learners.items()}
    fits |= {"N4SID": _best_n4sid} if importlib.util.find_spec("sippy_unipi") else {}
    for name in plants.RECORDED if RECORDINGS.is_dir() else ():
        print(name, end=": ")
        for label, fit in fits.items():
            own, *spiked = parallel(delayed(fit)(name, seed) for seed in [None, *seeds[:3]])
            print(
                f"{label} {own:.1f}, with spikes {np.median(spiked):.1f} (worst {min(spiked):.1f})",
                end="; ",
                flush=True,
            )
        print()


PARTS = {
    part.__name__: part
    for part in (
        simulated,
        logs,
        generated,
        choosing,
        identifying,
        *[recordings, signals, cancelling, cleaning] * RECORDINGS.is_dir(),
    )
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part](range(5000, 5040))
