"""Print the speed figures of the docs: python tests/benchmarks/speed.py [SECTION...]

The sections are peers, recordings, radio, cancelling, single, jobs, memory, scaling, identifying, csv and start.
The default is all.
It needs the bench extra, Linux or macOS, and 2 GB of temporary space. Contenders take turns, and the best of their
rounds counts. polars-online needs Python 3.12.
"""

import os

for variable in (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "POLARS_MAX_THREADS",
    "RAYON_NUM_THREADS",
):
    os.environ[variable] = "1"

import importlib.util
import json
import platform
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import peers
import soundfile

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import echoes, narrow_band, plants
from support.recordings import RECORDINGS, REGRESSIONS, regression

from orhorls_cli import Estimator, cancel, simulate
from orhorls_cli.estimators.methods import METHODS
from orhorls_cli.estimators.regressors import Layout

SAMPLE = Path(__file__).resolve().parents[2] / "sample_data" / "dense-20db.h5"
ROUNDS, SHORT, LONG = 5, 5500, 100_000


def orhorls(*arguments, **options):
    command = [sys.executable, "-m", "orhorls_cli", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def race(contenders, rounds=ROUNDS):
    """Each contender's least time, and its result."""
    seconds, results = dict.fromkeys(contenders, np.inf), {}
    for _ in range(rounds):
        for name, contender in contenders.items():
            began = time.perf_counter()
            results[name] = contender()
            seconds[name] = min(seconds[name], time.perf_counter() - began)
    return seconds, results


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def side_by_side():
    short, longer = simulate(samples=SHORT), simulate(samples=LONG)
    contenders = {"padasip `FilterRLS`": partial(peers.padasip_rls, short.x, short.y)}
    contenders["NumPy loop"] = partial(peers.numpy_rls, short.x, short.y)
    lengths, fastest = dict.fromkeys(contenders, SHORT), "NumPy loop"
    if importlib.util.find_spec("polars_online") is not None:
        contenders[fastest := "polars-online `rls`"] = peers.polars_online("rls", longer.x, longer.y)
        contenders[name := "polars-online `huber`"], lengths[name] = (
            peers.polars_online("huber", short.x, short.y),
            SHORT,
        )
    systems = {name: fit() for name, fit in contenders.items()}
    if fastest not in lengths:
        systems[fastest] = peers.polars_online("rls", short.x, short.y)()
    for method in METHODS:
        (estimator := Estimator(method)).update(short.x, short.y)
        contenders[method], systems[method] = partial(estimator.update, longer.x, longer.y), estimator.system
    each = {name: seconds / lengths.get(name, LONG) for name, seconds in race(contenders)[0].items()}
    errors = {
        name: np.linalg.norm(system - short.system) / np.linalg.norm(short.system) for name, system in systems.items()
    }
    rows = [
        [name, f"{cost * 1e6:.2f}", f"{cost / each[fastest]:.2f}", f"{errors[name]:.3g}"] for name, cost in each.items()
    ]
    table(
        "dense-20db, P = 20, L = 10, in memory",
        ["Method", "us a sample", f"Over {fastest}", f"NRMSE at {SHORT:,}"],
        rows,
    )


def _longest_pause(x, y, options):
    """The longest call on one sample after the warm-up, and the warm start, in seconds. Each is its best of three."""
    calls, starts = [], []
    for _ in range(3):
        estimator, seconds = Estimator(**options), []
        for sample in zip(x, y, strict=True):
            running, began = estimator.tracker is not None, time.perf_counter()
            estimator.update(*sample)
            seconds.append(running * (time.perf_counter() - began))
        calls.append(seconds)
        starts.append(estimator.warm_start_seconds)
    return np.min(calls, axis=0).max(), min(starts)


def recordings():
    if not RECORDINGS.is_dir() or importlib.util.find_spec("polars_online") is None:
        print("\nThe section on recordings needs them, and polars-online.")
        return
    rows, ratios = [], []
    for name in REGRESSIONS:
        x, y, options = regression(name)
        design = Layout(x.shape[1], y.shape[1], options["x_lags"], options["y_lags"]).design(x, y)
        contenders = {0: lambda x=x, y=y, options=options: Estimator(**options).update(x, y)}
        ours, theirs = race(contenders | {1: peers.polars_online("huber", design, y, True)}, 2 * ROUNDS)[0].values()
        pause, start = _longest_pause(x, y, options)
        ratios.append(ours / theirs)
        sizes = [name, f"{len(x):,}", design.shape[1] + 1, y.shape[1]]
        rows.append([*sizes, f"{ours * 1e3:.0f}", f"{ratios[-1]:.1f}", f"{pause * 1e3:.0f}", f"{pause / start:.1f}"])
    header = ["Recording", "Rows", "P", "L", "ms", "Over `huber`", "Longest pause, ms", "Over the warm start"]
    table(f"Real recordings: a geometric mean of {np.exp(np.log(ratios).mean()):.2f}", header, rows)
    command = ("run", RECORDINGS / "plants/cstr.csv", "--x", "coolant", "--y", "conc,temp", "--intercept")
    command += ("--x-lags", 3, "--y-lags", 3, "--method")
    ours, plain = race({each: partial(orhorls, *command, each) for each in ("or-rls-auto", "rls")})[0].values()
    print(f"\nThe whole command on the reactor: {ours:.2f} s, {ours / plain:.2f} times that with --method rls")


def radio():
    if not RECORDINGS.is_dir():
        print("\nThe section on radio signals needs the recordings.")
        return
    methods = ("rls", "or-ho-rls-fmhsdm", "or-rls-auto")
    rows = []
    for name in narrow_band.RADIO:
        x, y, lags = narrow_band.radio(name)
        contenders = {
            "padasip": partial(peers.padasip_predictions, x, y, lags),
            "least squares": partial(peers.hindsight_predictions, x, y, lags),
        }
        for method in methods:
            contenders[method] = partial(_whole_run, x, y, method=method, x_lags=lags, ridge="auto")
        seconds, _ = race(contenders, 3)
        ratios = [f"{seconds[each] / seconds['padasip']:.3f}" for each in ("least squares", *methods)]
        rows.append([name, f"{len(x):,}", x.shape[1] * (lags + 1), f"{seconds['padasip']:.2f} s", *ratios])
    header = ["Recording", "Rows", "P", "padasip", "Least squares", *methods]
    table("Radio signals: times over padasip's", header, rows)


def _whole_run(x, y, **options):
    return Estimator(**options).update(x, y)


def single():
    data = simulate(samples=3000)
    contenders = {"NumPy loop": partial(peers.numpy_rls, data.x, data.y)}
    for method in ("or-rls-auto", "or-ho-rls-fmhsdm"):
        (estimator := Estimator(method)).update(data.x, data.y)
        contenders[f"`update`, {method}"] = lambda own=estimator: list(map(own.update, data.x, data.y))
        contenders[f"`predict`, {method}"] = lambda own=estimator: list(map(own.predict, data.x))
    seconds, _ = race(contenders)
    rows = [[name, f"{each / 3000 * 1e6:.1f}", f"{each / seconds['NumPy loop']:.2f}"] for name, each in seconds.items()]
    table("One sample at a time", ["Call", "us", "Over the NumPy loop"], rows)


def jobs():
    _logs(1_000_000, only_plain=True)
    orhorls("simulate", "narrow.csv", "--samples", 100_000, "--n-inputs", 10, "--n-outputs", 3, "--outlier-prob", 0.05)
    flags = json.loads(orhorls("run", "narrow.csv", "--auto", "--json"))["chosen_flags"]
    data = simulate(samples=LONG)
    pairs = {
        "`clean --out`, over `run --out`: a million rows of 11 columns": [
            partial(orhorls, command, "plain.csv", "--out", "out.csv") for command in ("clean", "run")
        ],
        "`--auto`, over its chosen flags: 100,000 rows, 10 inputs, 3 outputs": [
            partial(orhorls, "run", "narrow.csv", *each) for each in (["--auto"], flags)
        ],
        '`forgetting="auto"`, over 1: `dense-20db` in memory': [
            lambda each=each: Estimator(forgetting=each).update(data.x, data.y) for each in ("auto", 1)
        ],
    }
    times = {name: race(dict(enumerate(pair)), 3)[0] for name, pair in pairs.items()}
    rows = [[name, f"{each[0]:.2f} s", f"{each[1]:.2f} s", f"{each[0] / each[1]:.1f}"] for name, each in times.items()]
    table("The jobs that need no flags", ["Job", "Time", "Baseline", "Ratio"], rows)


# A child inherits its parent's peak, so a bare interpreter starts the command and reports on it.
WATCHER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def cost(*arguments):
    began = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", WATCHER, sys.executable, "-m", "orhorls_cli", *arguments])
    return int(peak) / (2**20 if sys.platform == "darwin" else 2**10), time.perf_counter() - began


def identifying():
    rows = []
    for name, inputs in plants.RECORDED.items() if RECORDINGS.is_dir() else ():
        path = RECORDINGS / "plants" / f"{name}.csv"
        columns = ("--x", f"1-{inputs}", "--y", f"{inputs + 1}-{path.read_text().partition(chr(10))[0].count(',') + 1}")
        commands = {"rls": ("run", path, *columns, "--method", "rls"), "identify": ("identify", path, *columns)}
        seconds, _ = race({label: partial(orhorls, *command) for label, command in commands.items()}, 2)
        rows.append([name, f"{seconds['identify']:.1f} s", f"{seconds['identify'] / seconds['rls']:.1f}"])
    table("identify", ["Recording", "Time", "Over `run --method rls`"], rows)
    rows = []
    for length in (100_000, 1_000_000):
        log = plants.open_loop(np.random.default_rng(0), rows=length, hold=300).columns
        np.savetxt("plant.csv", np.c_[log["u"], log["y"]], "%.4f", ",", header="u,y", comments="")
        memory, seconds = cost("identify", "plant.csv", "--y", "y")
        rows.append([f"{length:,}", f"{seconds:.1f} s", f"{memory:.0f} MB"])
    table("identify on long logs", ["Rows", "Time", "Peak memory"], rows)

    random = np.random.default_rng(0)
    files = [plants.open_loop(random, rows=150, hold=30).csv(f"test-{number}.csv") for number in range(160)]
    whole = plants.open_loop(random, rows=160 * 150, hold=30).csv("whole.csv")
    one, many = (cost("identify", *each, "--y", "y")[1] for each in ([whole], files))
    table("identify on many files", ["Files", "Over one file with as many rows"], [["160", f"{many / one:.1f}"]])


def memory():
    orhorls("run", SAMPLE)
    costs = {}
    for length in (150_000, 1_500_000):
        narrow = ("--samples", str(length), "--n-inputs", "8", "--n-outputs", "3")
        for name in ("big.csv", "big.parquet"):
            orhorls("simulate", name, *narrow)
        subprocess.run(["gzip", "-1fk", "big.csv"], check=True)
        for name, arguments in {
            "simulate": ("simulate", "big.h5", "--samples", str(length)),
            "run big.h5 --out out.h5": None,
            "run big.csv --out out.csv": None,
            "run big.csv.gz": None,
            "clean big.csv --out out.csv": None,
            "compare big.parquet --methods rls,or-rls-auto": None,
            "run big.parquet --out out.parquet": None,
        }.items():
            costs.setdefault(name, []).append(cost(*(arguments or name.split())))
    for path in [*Path().glob("big.*"), *Path().glob("out.*")]:
        path.unlink()
    rows = [
        [f"`{name}`", f"{a[0]:.0f} MB, {a[1]:.1f} s", f"{b[0]:.0f} MB, {b[1]:.1f} s", f"{b[0] / a[0] - 1:+.0%}"]
        for name, (a, b) in costs.items()
    ]
    table("Peak memory and time", ["Command", "150,000 samples", "1,500,000 samples", "Memory"], rows)


def _against_speex(speex, seconds, rate, tail):
    mixture = echoes.simulated(1, seconds, rate)
    heard, played = (np.rint(each * 32768).astype(np.int16) for each in (mixture.heard, mixture.played))
    contenders = {"ours": partial(cancel, mixture.heard, mixture.played, rate, tail=tail)}
    if speex is not None:
        contenders["speex"] = partial(speex, heard, played, rate, tail)
    times, _ = race(contenders, 9)
    ratio = "" if speex is None else f"{times['ours'] / times['speex']:.2f}"
    return [f"{seconds} s at {rate // 1000} kHz", f"{tail} s", f"{seconds / times['ours']:.0f}", ratio]


def _cost_of_cancelling(minutes):
    """Each minute of the files is the same, and its last third is silent."""
    mixture = echoes.simulated(1, 40, 48000)
    for name, values in (("heard.wav", mixture.heard), ("played.wav", mixture.played)):
        with soundfile.SoundFile(name, "w", 48000, 1, "PCM_16") as file:
            for _ in range(minutes):
                file.write(np.r_[values, np.zeros(20 * 48000)])
    memory, seconds = cost("cancel", "heard.wav", "--reference", "played.wav", "--out", "left.wav")
    last_minute = soundfile.read("left.wav", 40 * 48000, start=-60 * 48000)[0]
    return [minutes, f"{memory:.0f} MB", f"{seconds:.1f} s", f"{echoes.echo_reduction(mixture, last_minute):.1f} dB"]


def _run_on_a_long_path(taps):
    """The time of `run`'s default method after its warm-up, over the length of the sound at 16 kHz."""
    warm_up = 6 * taps
    timed = 2000
    random = np.random.default_rng(0)
    played = random.normal(size=warm_up + timed)
    heard = np.convolve(played, random.normal(size=taps))[: len(played)] + random.normal(size=len(played))
    estimator = Estimator(x_lags=taps - 1, warmup=warm_up)
    estimator.update(played[:warm_up, None], heard[:warm_up, None])
    seconds, _ = race({"run": partial(estimator.update, played[warm_up:, None], heard[warm_up:, None])}, 1)
    return [f"{taps:,}", f"{seconds['run'] / (timed / 16000):.1f}"]


def cancelling():
    speex = peers.speex_canceller()
    sizes = ((8, 16000, 0.1), (60, 16000, 0.1), (60, 48000, 0.1), (60, 16000, 0.03), (60, 16000, 0.5))
    rows = [_against_speex(speex, *size) for size in sizes]
    header = ["Sound", "Tail", "Times real time", "Over SpeexDSP"]
    table("cancel in memory, with the search for the delay", header, rows)
    rows = [_cost_of_cancelling(minutes) for minutes in (6, 60)]
    table("cancel on files at 48 kHz", ["Minutes", "Memory", "Time", "Echo removed in the last minute"], rows)
    rows = [_run_on_a_long_path(taps) for taps in (256, 1024)]
    table("run on a long path at 16 kHz", ["Taps", "Time over the sound's length"], rows)


def scaling():
    methods, rows = ("rls", "or-rls-cd-mcp", "or-ho-rls-fmhsdm", "or-rls-auto", "or-rls-auto-ar"), []
    for inputs, outputs, lags in ((20, 10, 0), (200, 10, 0), (20, 100, 0), (200, 100, 0), (1, 1, 512)):
        start = max(500, 5 * inputs * (lags + 1) + lags)
        data, cells = simulate(samples=start + 3 * 1000, n_inputs=inputs, n_outputs=outputs), []
        for method in methods:
            estimator = Estimator(method, x_lags=lags)
            estimator.update(data.x[:start], data.y[:start])
            estimator.update(data.x[:1], data.y[:1], learn=False)
            parts = zip(np.split(data.x[start:], 3), np.split(data.y[start:], 3), strict=True)
            seconds = min(race({0: partial(estimator.update, x, y)}, 1)[0][0] for x, y in parts)
            cells.append(f"{seconds * 1e3:,.1f} ({estimator.warm_start_seconds:.2f})")
        rows.append([f"P = {inputs}, L = {outputs}" + f", {lags} lags" * (lags > 0), *cells])
    table("Microseconds a sample (seconds of warm start)", ["Size", *methods], rows)

    data, rows = simulate(samples=2000, n_inputs=200, outlier_prob=0), []
    pairs = (("RLS", "rls", {}, peers.blas_rls), ("HO-RLS", "or-ho-rls-admm", {"outliers_until": 0}, peers.blas_ho_rls))
    for name, method, options, peer in pairs:
        estimator = Estimator(method, **options)
        estimator.update(data.x, data.y)
        seconds, systems = race({0: partial(estimator.update, data.x, data.y), 1: partial(peer, data.x, data.y)})
        assert np.abs(systems[1] - estimator.system).max() < 0.02, "the two must do the same work"
        rows.append(
            [name, *(f"{each / 2000 * 1e6:.1f}" for each in seconds.values()), f"{seconds[0] / seconds[1]:.2f}"]
        )
    table("The update alone at P = 200, L = 10, in microseconds", ["Update", "Ours", "BLAS calls", "Ratio"], rows)


def _logs(rows, only_plain=False):
    """Writes a date and 11 numbers in several ways. Returns how pandas reads each."""
    import pandas

    data = simulate(samples=rows, n_inputs=8, n_outputs=3, outlier_prob=0.02)
    names = [f"x{i + 1}" for i in range(8)] + [f"y{i + 1}" for i in range(3)]
    frame = pandas.DataFrame(np.hstack([data.x, data.y]).round(4), columns=names)
    holed = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.002)
    for name, each in (("plain", frame), ("gaps", holed))[: 2 - only_plain]:
        each.insert(0, "date", pandas.date_range("2024-01-01", periods=rows, freq="s"))
        each.to_csv(f"{name}.csv", index=False)
    if not only_plain:
        frame.to_csv("commas.csv", index=False, sep=";", decimal=",")
    return {"plain": {}, "gaps": {}, "commas": {"sep": ";", "decimal": ","}}


def csv():
    rows = []
    for name, options in _logs(2_000_000).items():
        script = f"import pandas; pandas.read_csv('{name}.csv', **{options})"
        run = partial(orhorls, "run", f"{name}.csv")
        contenders = {"pandas": partial(subprocess.run, [sys.executable, "-c", script], check=True), "read": run}
        seconds, _ = race(contenders | {"write": partial(run, "--out", "result.csv")})
        ratios = (f"{seconds[key] / seconds['pandas']:.2f}" for key in ("read", "write"))
        rows.append([name, f"{seconds['pandas']:.2f} s", *ratios])
    header = ["File", "A process that only calls `pandas.read_csv`", "`run`, over that", "With `--out result.csv`"]
    table("2,000,000 rows of a date and 11 numbers", header, rows)


def start():
    imports = partial(subprocess.run, [sys.executable, "-c", "import numpy, h5py, typer, rich.progress"], check=True)
    contenders = {"the imports": imports, "`--help`": partial(orhorls, "--help")}
    contenders |= {"`run --help`": partial(orhorls, "run", "--help"), "`run`, cached": partial(orhorls, "run", SAMPLE)}

    def cold(command):
        orhorls(command, SAMPLE, env=os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=Path.cwd())})

    seconds, _ = race(contenders | {f"the first `{each}`": partial(cold, each) for each in ("run", "compare")})
    rows = [[name, f"{each:.2f} s", f"{each / seconds['the imports']:.1f}"] for name, each in seconds.items()]
    table("Start-up, against importing numpy, h5py, typer and rich.progress", ["Command", "Time", "Ratio"], rows)


def main():
    others = (recordings, radio, cancelling, single, jobs, memory, scaling, identifying, csv, start)
    sections = {"peers": side_by_side} | {each.__name__: each for each in others}
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or sections:
            sections[name]()


if __name__ == "__main__":
    main()
