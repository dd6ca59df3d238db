"""The examples of the README, the docs and the help texts run as they are printed."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support.command import ROOT, SAMPLE, SENSOR_LOG, orhorls, read_hdf5

from orhorls_cli import api
from orhorls_cli.experiments import simulator
from orhorls_cli.pipeline.cancel import api as cancel_api
from orhorls_cli.pipeline.clean import api as clean_api
from orhorls_cli.pipeline.identify import api as identify_api

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(page):
    """Less the installing, which .ci/run does, and with the trials cut to one."""
    lines = (line.rpartition(".venv/bin/")[2] for block in blocks(page, "sh") for line in block.splitlines())
    return [
        re.sub(
            r"--paper|--tune",
            r"\g<0> --jobs 1",
            re.sub(r"--trials \d+", "", line).replace("compare --", "compare --trials 1 --"),
        )
        for line in lines
        if "orhorls " in line or line.startswith(("grep ", "printf "))
    ]


def shell(*lines, shown=""):
    """What the lines print, when run beside a copy of the sample data. A warning must be `shown` on the page."""
    shutil.copytree(ROOT / "sample_data", "sample_data")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = "\n".join([f'orhorls() {{ "{sys.executable}" -m orhorls_cli "$@"; }}', *lines])
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | {"PATH": path},
    )
    assert done.returncode == 0, done.stderr
    assert all(start in shown for start in re.findall(r"warning: (.{6})", done.stderr)), done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_a_page_s_commands_run_and_print_what_it_shows(page):
    lines = [
        line if page == PAGES[0] else line.replace("--scenario all", "--scenario sparse") for line in commands(page)
    ]
    printed = shell(*lines, shown=page.read_text(encoding="utf-8")).split()
    for line in (line.split() for block in blocks(page, "text") for line in block.splitlines()):
        assert " ".join(line) in " ".join(printed)


def test_the_page_on_own_methods_shows_the_sample_class():
    (shown,) = blocks(ROOT / "docs" / "own-method.md", "py")
    assert shown in (ROOT / "sample_data" / "sign_lms.py").read_text(encoding="utf-8")


def test_the_readme_starts_with_the_paper_s_method_on_the_sample():
    assert commands(PAGES[0])[0] == "orhorls run sample_data/dense-20db.h5 --method or-ho-rls-fmhsdm"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_a_page_s_python_runs(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert np.abs(names["estimator"].system - names["data"].system).max() < 0.02


@pytest.mark.parametrize("module", [api, cancel_api, clean_api, identify_api, simulator])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("command", ["run", "clean", "identify", "cancel", "simulate", "compare"])
def test_the_example_in_a_help_text_runs(command):
    text = re.sub(r"\x1b\[[0-9;]*m", "", orhorls(command, "--help").out)
    (example,) = re.findall(r"Example:\s+(orhorls .*)", text)
    assert shell(example, shown="frozen")


def test_the_sample_data_are_what_their_commands_make():
    shell(*blocks(ROOT / "sample_data" / "README.md", "sh"))
    for path in SENSOR_LOG.parent.glob("*.csv"):
        assert Path("sample_data", path.name).read_text() == path.read_text()
    for path in SENSOR_LOG.parent.glob("*.wav"):
        made, kept = (soundfile.read(each)[0] for each in (Path("sample_data", path.name), path))
        np.testing.assert_allclose(made, kept, atol=2**-15)
    with np.load("sample_data/amplifier.npz") as made, np.load(SAMPLE.with_name("amplifier.npz")) as kept:
        np.testing.assert_allclose([made["x"], made["y"]], [kept["x"], kept["y"]], atol=1e-5)
    made, kept = (np.hstack(read_hdf5(path, "x", "y")) for path in ("sample_data/dense-20db.h5", SAMPLE))
    np.testing.assert_allclose(made, kept, atol=1e-9)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if heading:
            text = target.read_text(encoding="utf-8").lower().replace("'", "")
            assert f"# {heading.replace('-', ' ')}\n" in text, heading
