"""Real recordings. They are not part of the project: see docs/development.md for where they go."""

import numpy as np
import pytest
from command import report
from spikes import RECORDINGS, spike_scores

pytestmark = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="the real recordings are not beside this checkout")


def run(name, flags):
    return report("run", RECORDINGS / name, *flags.split())


@pytest.mark.parametrize(
    ("name", "method", "unspiked", "spiked"),
    [
        ("gt_2011.csv", "or-ho-rls-fmhsdm", 1.35, 1.35),
        ("gt_2011.csv", "or-rls-auto", 1.05, 1.12),
        ("glassfurnace.dat", "or-rls-auto", 1.05, 1.2),
    ],
)
def test_spikes(name, method, unspiked, spiked):
    clean, scores = spike_scores(name, method, range(2000, 2005))
    assert clean <= unspiked and scores.max() <= spiked


def test_air_quality(method):
    summary = run("AirQualityUCI.csv", f"--x 4,7,9,11-15 --y 3,8,10 --intercept --missing -200 --method {method}")
    assert (summary["samples"], summary["missing_inputs"]) == (9357, 366)
    assert summary["outputs"] == ["CO(GT)", "NOx(GT)", "NO2(GT)"] and summary["prediction_rmse_by_output"][0] < 0.8


def test_both_matlab_versions_agree(method):
    old, new = (run(name, f"--x in --y xn,yn,zn --method {method}") for name in ("posemat5.mat", "posemat7.mat"))
    assert old["samples"] == new["samples"] == 16_782
    np.testing.assert_allclose(old["system"], new["system"], rtol=1e-12, equal_nan=False)


def test_longley_s_certified_values():
    lines = (RECORDINGS / "Longley.dat").read_text().splitlines()[30:37]
    coefficients, errors = np.array([line.split()[1:] for line in lines], dtype=float).T
    summary = run("Longley.dat", "--x 2-7 --y 1 --method rls --intercept --skip-rows 60")
    np.testing.assert_allclose(summary["intercept"] + summary["system"][0], coefficients, rtol=1e-8)
    np.testing.assert_allclose(summary["intercept_std_error"] + summary["std_error"][0], errors, rtol=1e-8)
