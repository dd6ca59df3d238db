"""This module holds the fixtures that every folder of tests shares."""

import functools
import os
import pickle
from types import SimpleNamespace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The test workers already fill the cores.

import pytest

from orhorls_cli import simulate
from orhorls_cli.estimators.methods import METHODS


@pytest.fixture(autouse=True, scope="session")
def _fit_each_window_once():
    """Cache the batch fits. Most tests give every method the same data, and fitting them would take most of the time.

    The arguments and the results are pickled, which makes them hashable, and gives each caller a copy of its own.
    """
    from orhorls_cli.estimators.batch import fit  # Imported here so that collecting the tests does not load Numba.

    real_fitter = fit._WindowFitter

    @functools.lru_cache(200)
    def pickled_fit(pickled_arguments):
        arguments = pickle.loads(pickled_arguments)
        return pickle.dumps(real_fitter(*arguments).fit())

    def caching_fitter(*arguments):
        return SimpleNamespace(fit=lambda: pickle.loads(pickled_fit(pickle.dumps(arguments))))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "_WindowFitter", caching_fitter)
        yield


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    """Run each test in an empty folder of its own, and show the traceback of any unexpected error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ORHORLS_TRACEBACK", "1")


@pytest.fixture(params=METHODS)
def method(request):
    """The name of each built-in method in turn."""
    return request.param


@pytest.fixture(params=[name for name, method in METHODS.items() if method.robust])
def robust_method(request):
    """The name of each built-in method that rejects outliers, in turn."""
    return request.param


@pytest.fixture(params=["or-rls-cd-l1", "or-rls-mcp", "or-ho-rls-fmhsdm", "or-rls-auto", "or-rls-auto-ar"])
def each_kind(request):
    """One robust method of each kind, for slow tests of the supervisor, to which a penalty's solver is all the same."""
    return request.param


@pytest.fixture(params=["or-rls-auto", "or-rls-auto-ar"])
def auto_method(request):
    """The name of each method that learns its own thresholds, in turn."""
    return request.param


@pytest.fixture(params=["line by line", "in bulk"])
def either_parser(request, monkeypatch):
    """Force each of the two text parsers in turn. The length of a text usually picks one, and both must agree."""
    monkeypatch.setattr("orhorls_cli.files.tables.text._MIN_BULK_CELLS", 0 if request.param == "in bulk" else 10**9)


@pytest.fixture
def small():
    """A simulated log with five inputs and three outputs, so that neither count is a whole number of SIMD vectors."""
    return simulate("dense-20db", 7, samples=1500, n_inputs=5, n_outputs=3)


@pytest.fixture
def calm():
    """A simulated log with five inputs, three outputs and no outliers, which plain RLS can learn too."""
    return simulate("dense-20db", 7, samples=1500, n_inputs=5, n_outputs=3, outlier_prob=0)
