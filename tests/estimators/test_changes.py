"""A change of system is found and refitted. A faulty sensor is ridden out."""

import numpy as np
import pytest
from support.command import orhorls, places, report, write_hdf5
from support.measures import error_after_change, fitted, nrmse

from orhorls_cli import Estimator, simulate
from orhorls_cli.estimators.stream import supervisor
from orhorls_cli.estimators.stream.states import OutputState
from orhorls_cli.estimators.stream.supervisor import Supervisor


@pytest.mark.parametrize("forgetting", [0.97, 1.0])
def test_recovery_within_150_samples(robust_method, forgetting):
    for seed in range(2000, 2003):
        data = simulate("nonstationary", seed)
        error, changes = error_after_change(robust_method, data, 150, forgetting=forgetting, detect_changes=True)
        assert error < 0.05
        assert changes == [pytest.approx(2500, abs=5)]


def test_no_change_in_100000_stationary_samples(auto_method):
    assert fitted(auto_method, simulate("dense-20db", 2000, samples=100_000)).changes == []


@pytest.fixture
def reviews(monkeypatch):
    """A list that gets the row of each review that is made."""
    rows = []
    review = Supervisor._review

    def recorded_review(self):
        rows.append(self.sample)
        return review(self)

    monkeypatch.setattr(Supervisor, "_review", recorded_review)
    return rows


@pytest.mark.parametrize(("share", "outputs"), [(0.05, 40), (0.2, 40), (0.3, 10), (0.4, 10), (0.35, 1)])
def test_chance_runs_of_outliers_set_off_no_review(reviews, share, outputs):
    fitted("or-rls-auto", simulate(seed=2000, samples=100_000, n_inputs=3, n_outputs=outputs, outlier_prob=share))
    assert reviews == []


@pytest.mark.parametrize(("before", "after"), [(0.0, 0.1), (0.05, 0.25), (0.15, 0.42)])
def test_outliers_that_grow_more_common_set_off_a_review(reviews, before, after):
    calm, rough = (simulate(seed=2000, n_inputs=3, n_outputs=4, outlier_prob=each) for each in (before, after))
    Estimator().update(calm.x, np.vstack([calm.y[:2000], rough.y[2000:]]))
    assert 2000 < reviews[0] < 2300


def test_a_change_in_one_output_leaves_the_others_as_they_were(robust_method):
    data = simulate("dense-20db", 11, change_at=[5000])
    y = data.y.copy()
    truth = data.systems[0].copy()
    y[5000:, 1:] += data.x[5000:] @ (data.systems[0] - data.systems[1])[1:].T
    truth[0] = data.systems[1][0]
    estimator = Estimator(robust_method, detect_changes=True)
    estimator.update(data.x, y)
    assert estimator.changes == [pytest.approx(5000, abs=10)]
    assert nrmse(estimator.system[:1], truth[:1]) < 0.02
    # HO-RLS has one input covariance for all outputs, so the others keep their estimate but lose their history.
    assert nrmse(estimator.system[1:], truth[1:]) < (0.005 if "-ho-" in robust_method else 0.0025)


def test_a_small_change_is_refitted_along_with_a_large_one(auto_method):
    data = simulate("dense-20db", 11, n_inputs=4, n_outputs=2, ar_norm=0)
    truth = data.system + [[1.0], [0.09]]
    data.y[3000:] += data.x[3000:] @ (truth - data.system).T
    np.testing.assert_allclose(fitted(auto_method, data).system, truth, atol=0.01)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("fault", ["stuck", "zero", "dead with noise", "burst"])
def test_a_fault_is_ridden_out(each_kind, fault, intercept):
    data = simulate("dense-20db", 12, n_inputs=6, n_outputs=4)
    random = np.random.default_rng(0)
    y = data.y.copy()
    rows = slice(2000, 2800)
    if fault == "burst":
        y[rows] += random.uniform(-170, 170, (800, 4))
    else:
        y[rows, 2] = {"stuck": 1.25, "zero": 0.0, "dead with noise": 0.05 * random.standard_normal(800)}[fault]
    estimator = Estimator(each_kind, detect_changes=True, forgetting=0.995, intercept=intercept)
    for part in (slice(2800), slice(2800, None)):
        step = estimator.update(data.x[part], y[part])
        assert nrmse(estimator.system, data.system) < 0.03
    assert estimator.changes == []
    assert np.mean(np.abs(step.outliers[100:]) > 1) < 0.22


@pytest.mark.parametrize("factor", [0.1, 10.0])
def test_auto_follows_a_new_noise_level_without_calling_it_a_change(auto_method, factor):
    data = simulate("dense-20db", 13, n_inputs=6, n_outputs=4, samples=8000)
    y = data.y.copy()
    y[2000:] += (factor - 1) * (y - data.x @ data.system.T - data.outliers)[2000:]
    estimator = Estimator(auto_method)
    flagged = estimator.update(data.x, y).outliers[6000:] != 0
    assert estimator.changes == []
    assert np.mean(flagged == (data.outliers[6000:] != 0)) > 0.98


def test_a_locked_out_filter_warns_with_the_remedy():
    data = simulate("nonstationary", 1)
    path = write_hdf5("data.h5", x=data.x, y=data.y)
    result = orhorls("run", path, "--method", "or-rls-cd-mcp")
    assert result.code == 0
    assert "from row 2500" in result.err and "--detect-changes" in result.err
    cured = report("run", path, "--method", "or-rls-cd-mcp", "--detect-changes")
    assert cured["changes"] == [2500] and cured["warnings"] == []


def test_a_change_too_small_for_an_alarm_is_warned_of():
    data = simulate("dense-20db", 1, n_inputs=4, n_outputs=2, ar_norm=0, outlier_prob=0.05)
    data.y[4000:, 1] += 0.25 * data.x[4000:, 0]
    summary = report("run", write_hdf5("data.h5", x=data.x, y=data.y))
    assert summary["changes"] == [] and places(summary)[0] == ("noise_grew", "y2", None)


def test_no_warning_on_ordinary_data(method):
    orhorls("simulate", "data.h5", "--outlier-prob", 0.3)
    assert report("run", "data.h5", "--method", method)["warnings"] == []


@pytest.fixture
def refits(monkeypatch):
    """The length of each window that was fitted after the warm-up."""
    lengths = []
    fit = supervisor.fit_window

    def recorded_fit(layout, x, *arguments, **keywords):
        lengths.append(len(x))
        return fit(layout, x, *arguments, **keywords)

    monkeypatch.setattr(supervisor, "fit_window", recorded_fit)
    return lengths


def _rough_spells(rows, seed):
    """Return x and y of a fixed system with heavy-tailed noise, and a burst of 12 outliers in every 900 rows."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3))
    level = np.exp(0.5 * random.normal(size=rows // 10).repeat(10))
    bursts = (np.arange(rows) % 900 > 887) * random.uniform(5, 9, rows)
    return x, (x @ [1.0, -2.0, 0.5] + 0.05 * level * random.standard_t(3, rows) + bursts)[:, None]


def test_heavy_tails_get_few_refits_and_splitting_changes_no_bit(refits):
    x, y = _rough_spells(40_000, 0)
    whole = Estimator()
    split = Estimator()
    parts = []
    expected = whole.update(x, y).prediction
    assert 3 < len(refits) < 10  # of 44 bursts that ask for one
    np.testing.assert_allclose(whole.system, [[1, -2, 0.5]], atol=0.005)
    for rows in np.split(np.arange(len(x)), range(517, len(x), 3000)):
        parts.append(split.update(x[rows], y[rows]).prediction)
        split.save("state.h5")
        split = Estimator.load("state.h5")
    np.testing.assert_array_equal(np.vstack(parts), expected)


def test_a_filter_that_forgets_is_not_reviewed(refits):
    calm, rough = (simulate(seed=2000, n_inputs=3, n_outputs=4, outlier_prob=each) for each in (0.0, 0.1))
    y = np.vstack([calm.y[:2000], rough.y[2000:]])
    Estimator(forgetting=0.99).update(calm.x, y)
    assert refits == []
    Estimator().update(calm.x, y)
    assert refits


def test_each_state_survives_saving():
    data = simulate("dense-20db", 12, n_inputs=3, n_outputs=4, samples=3000)
    y = data.y.copy()
    y[1000:2000, 1] = 1.25
    y[1450:, 2] = -y[1450:, 2]
    y[:2200, 3] = np.nan
    estimator = Estimator()
    estimator.update(data.x[:1500], y[:1500])
    estimator.save("state.h5")
    resumed = Estimator.load("state.h5")
    assert resumed.tracker.supervisor.states == [
        OutputState.STEADY,
        OutputState.FAULTY,
        OutputState.ALARMED,
        OutputState.UNFITTED,
    ]
    steps = [each.update(data.x[1500:], y[1500:]) for each in (estimator, resumed)]
    np.testing.assert_array_equal(steps[0].prediction, steps[1].prediction)
    assert resumed.tracker.supervisor.states == [OutputState.STEADY] * 4
