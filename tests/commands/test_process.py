"""The command as a process: pipes, signals, full disks, the kernel cache, and a read-only install."""

import contextlib
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support.command import (
    ROOT,
    SAMPLE,
    command_line,
    csv_text,
    orhorls,
    read_hdf5,
    refusal,
    report,
    spawned,
    write_hdf5,
)

from orhorls_cli import Estimator, simulate

RLS = ("--method", "rls")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
TIMEOUT = 200
"""The most seconds that a test waits for a child process. It allows for compiling the kernels on a busy machine."""


@pytest.fixture
def start():
    """Return a function that starts `orhorls` with the given arguments, and returns its `Popen`.

    The child ignores the stop signals in `ignored`, and has the default action for the others. It would otherwise
    inherit the test runner's, which ignores SIGHUP under nohup, and SIGINT as a script's background job.
    Each child leads a process group of its own, and whatever is left of that group is killed after the test.
    """
    processes = []

    def start_command(*arguments, ignored=(), **options):
        def set_dispositions():
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN if number in ignored else signal.SIG_DFL)

        command = command_line(*arguments)
        process = subprocess.Popen(command, preexec_fn=set_dispositions, start_new_session=True, **options)
        processes.append(process)
        return process

    yield start_command
    for process in processes:
        with contextlib.suppress(ProcessLookupError, PermissionError):  # The group has already ended.
            os.killpg(process.pid, signal.SIGKILL)
        process.wait(TIMEOUT)
        for pipe in (process.stdin, process.stdout, process.stderr):
            if pipe is not None:
                with contextlib.suppress(BrokenPipeError):
                    pipe.close()


@pytest.fixture
def live(start):
    """Return a function that starts `orhorls run -` with the given flags, and with all three streams on pipes."""

    def start_run(*flags, **options):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return start("run", "-", *flags, text=True, bufsize=1, **pipes, **options)

    return start_run


@contextlib.contextmanager
def time_limit():
    """Fail the test if the `with` block takes over `TIMEOUT` seconds. A pipe's reads and writes have no timeout."""
    previous = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the command did not answer"))
    signal.alarm(TIMEOUT)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


def send(process, text):
    """Write `text` to the standard input of `process`, within the time limit."""
    with time_limit():
        process.stdin.write(text)


def read_line(process):
    """Return the next line of the standard output of `process`, within the time limit."""
    with time_limit():
        return process.stdout.readline()


def read_errors(process):
    """Return the standard error of `process`, up to its end, within the time limit."""
    with time_limit():
        return process.stderr.read()


def feed(process, data, rows):
    """Send the header and the first `rows` rows of `data` to a live run, and return its answer to each line."""
    send(process, csv_text(data.x[:rows], data.y[:rows]))
    return [read_line(process) for _ in range(rows + 1)]


def wait_for(condition):
    """Wait until `condition()` is true, and fail the test if that takes over `TIMEOUT` seconds."""
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_live_pipe_answers_each_row_as_it_arrives(live, small):
    process = live("--out", "-", "--warmup", 50)
    expected = Estimator(warmup=50).update(small.x, small.y)
    feed(process, small, 50)
    for n in range(50, 70):
        send(process, csv_text(small.x[n : n + 1], small.y[n : n + 1], header=False))
        answer = np.array(read_line(process).split(","), dtype=float)
        np.testing.assert_array_equal(answer, [n, *expected.prediction[n], *expected.outliers[n]])
    assert "Samples           70" in process.communicate(timeout=TIMEOUT)[1] and process.returncode == 0


@pytest.mark.parametrize("number", STOP_SIGNALS)
def test_a_signal_saves_the_state_and_names_the_row(live, small, number):
    process = live("--out", "-", "--warmup", 50, "--save-state", "s.h5")
    feed(process, small, 80)
    process.send_signal(number)
    assert process.wait(TIMEOUT) == 128 + number
    message = read_errors(process)
    assert "row 80" in message and "Traceback" not in message
    resumed = Estimator.load("s.h5")
    whole = Estimator(warmup=50)
    resumed.update(small.x[80:], small.y[80:])
    whole.update(small.x, small.y)
    np.testing.assert_array_equal(resumed.system, whole.system)


def test_a_kill_leaves_the_periodic_state_and_the_old_output(live, small):
    Path("out.h5").write_text("precious")
    process = live("--out", "out.h5", "--warmup", 50, "--save-state", "s.h5", "--save-every", 0.05)
    send(process, csv_text(small.x[:80], small.y[:80]))
    wait_for(lambda: Path("s.h5").exists() and Estimator.load("s.h5").samples == 80)
    process.kill()
    process.wait(TIMEOUT)
    assert Path("out.h5").read_text() == "precious" and Estimator.load("s.h5").samples == 80


def test_an_interrupted_file_resumes_to_the_same_bits(start):
    data = simulate("dense-20db", 0, samples=200_000, n_inputs=3, n_outputs=2)
    path = write_hdf5("data.h5", x=data.x, y=data.y)
    whole = report("run", path, *RLS, "--out", "out.h5")
    flags = ("--out", "out.h5", "--chunk-size", 5, "--save-state", "s.h5", "--save-every", 0.3)
    process = start("run", path, *RLS, *flags, stderr=subprocess.PIPE, text=True)
    wait_for(lambda: Path("s.h5").exists() and Estimator.load("s.h5").samples > 500)
    process.send_signal(signal.SIGINT)
    message = process.communicate(timeout=TIMEOUT)[1]
    row = Estimator.load("s.h5").samples
    assert process.returncode == 130 and f"--load-state s.h5 --from-row {row}" in message
    assert (
        report("run", path, "--load-state", "s.h5", "--from-row", row, "--out", "rest.h5")["system"] == whole["system"]
    )
    first, rest, everything = (read_hdf5(name, "prediction")[0] for name in ("out.partial.h5", "rest.h5", "out.h5"))
    np.testing.assert_array_equal(np.vstack([first, rest]), everything)


@pytest.mark.parametrize(
    ("flag", "name"), [("--out", "a.h5"), ("--out", "a.csv"), ("--out", "a.parquet"), ("--save-state", "a.h5")]
)
def test_a_full_disk_leaves_the_old_file(flag, name, tmp_path):
    report("run", SAMPLE, *RLS, flag, name)
    before = Path(name).read_bytes()
    result = spawned(
        "run", SAMPLE, *RLS, flag, name, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
    )
    assert result.returncode == 1 and result.stderr.startswith(f"error: cannot write {name}"), result.stderr
    assert result.stderr.count("\n") == 1
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_hang_up_leaves_nothing_behind_unless_it_is_ignored(live, small, tmp_path):
    for ignored in (False, True):
        process = live(*RLS, "--out", "out.csv", ignored=[signal.SIGHUP] if ignored else [])
        send(process, csv_text(small.x[:80], small.y[:80]))
        wait_for(lambda: list(tmp_path.glob(".out.csv.*.part")))
        process.send_signal(signal.SIGHUP)
        if not ignored:
            process.wait(TIMEOUT)
        process.communicate(timeout=TIMEOUT)
        assert (process.returncode, os.listdir()) == ((0, ["out.csv"]) if ignored else (129, []))


def test_a_hang_up_ends_the_workers_too(start):
    def group(number):
        """Return the state, as `ps` gives it, of each process in the group with this number."""
        command = ["ps", "-o", "stat=", "-g", str(number)]
        return subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT).stdout.split()

    process = start("compare", "--methods", "rls", "--trials", 10**5, "--jobs", 2, stderr=subprocess.DEVNULL)
    wait_for(lambda: len(group(process.pid)) > 3)
    time.sleep(1)
    process.send_signal(signal.SIGHUP)
    assert process.wait(TIMEOUT) == 129
    wait_for(lambda: all(state.startswith("Z") for state in group(process.pid)))


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1"])
def test_standard_output_by_name_is_appended_to(name):
    Path("log.txt").write_text("earlier\n")
    command = command_line("run", SAMPLE, *RLS, "--out", name)
    with open("log.txt", "a") as log:
        subprocess.run(command, stdout=log, stderr=subprocess.DEVNULL, check=True, timeout=TIMEOUT)
    assert Path("log.txt").read_text() == "earlier\n" + orhorls("run", SAMPLE, *RLS, "--out", "-").out


@pytest.mark.parametrize(("command", "flag"), [("run", "--out"), ("clean", "--out"), ("compare", "--csv")])
def test_the_file_behind_standard_input_is_not_replaced(calm, command, flag):
    text = csv_text(calm.x, calm.y)
    Path("log.csv").write_text(text)
    with open("log.csv") as log:
        result = spawned(command, "-", flag, "log.csv", stdin=log)
    assert result.returncode == 2 and "also an input" in result.stderr and Path("log.csv").read_text() == text


def test_a_closed_standard_output_is_no_crash():
    result = spawned("run", SAMPLE, *RLS, "--out", "out.h5", preexec_fn=lambda: os.close(1))
    assert (result.returncode, result.stderr) == (0, "") and len(read_hdf5("out.h5", "prediction")[0]) == 3000


def test_a_target_that_cannot_be_written_is_refused_first():
    Path("kept.csv").touch(0o444)
    assert "write-protected" in refusal("run", "absent.csv", "--out", "kept.csv")
    assert "cannot write" in refusal("run", "absent.csv", "--out", "a" * 300)
    assert "regular file" in refusal("run", "absent.csv", "--save-state", "/dev/null")


def test_a_plot_survives_the_user_s_set_up():
    Path("matplotlibrc").write_text("text.usetex: True\nsavefig.dpi: nonsense\n")
    result = spawned("run", SAMPLE, *RLS, "--plot", "a.png", env=os.environ | {"MPLBACKEND": "jupyter-inline"})
    assert (result.returncode, result.stderr) == (0, "") and Path("a.png").stat().st_size > 10_000


def test_a_plot_that_fails_costs_nothing_else(monkeypatch):
    monkeypatch.setattr("orhorls_cli.report.plots.render", lambda *_: 1 / 0)
    result = orhorls("run", SAMPLE, *RLS, "--out", "a.csv", "--save-state", "s.h5", "--plot", "a.png")
    assert result.code == 1 and "cannot draw a.png" in result.err and "Samples" in result.out
    assert sorted(os.listdir()) == ["a.csv", "s.h5"]


def test_a_closed_pipe_ends_quietly(start):
    process = start("run", SAMPLE, *RLS, "--out", "-", "--quiet", stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    read_line(process)
    process.stdout.close()
    assert (read_errors(process), process.wait(TIMEOUT)) == (b"", 0)


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["--version"], ["methods"], ["simulate", "a.h5"]])
def test_light_commands_load_no_heavy_library(arguments):
    result = spawned(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0 and "typer" in result.stderr
    assert not any(
        name in result.stderr for name in ("numba", "matplotlib", "scipy", "pyarrow", "calamine", "hdf5plugin")
    )


def test_a_run_is_refused_before_numba_is_loaded():
    result = spawned("run", SAMPLE, "--forgetting", 2, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 2 and "numpy" in result.stderr and "numba" not in result.stderr


def test_shell_completion():
    words = {"_ORHORLS_COMPLETE": "complete_bash", "COMP_WORDS": "orhorls run --forg", "COMP_CWORD": "2"}
    assert spawned(env=os.environ | words).stdout.split() == ["--forgetting"]


def test_an_install_with_no_home_compiles_once_and_never_runs_a_stale_kernel(tmp_path):
    shutil.copytree(ROOT / "orhorls_cli", "site/orhorls_cli", ignore=shutil.ignore_patterns("__pycache__"))
    Path("blocked").write_text("a file, under which nobody can make a folder")
    places = {name: str(tmp_path / "blocked" / "home") for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    environment = os.environ | places | {"PYTHONPATH": "site", "TMPDIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    installed = sorted(Path("site").rglob("*"))
    first, second = (spawned("run", SAMPLE, *RLS, env=environment) for _ in range(2))
    assert "Compiling" in first.stderr and (second.returncode, second.stderr) == (0, "")
    assert sorted(Path("site").rglob("*")) == installed

    def cache_folder():
        code = "from orhorls_cli.compiler.jit import cache_folder; print(cache_folder())"
        return subprocess.check_output([sys.executable, "-c", code], env=environment, timeout=TIMEOUT)

    before = cache_folder()
    with open("site/orhorls_cli/kernels/outliers/solvers/admm.py", "a") as callee:
        callee.write("# edited\n")
    assert cache_folder() != before
