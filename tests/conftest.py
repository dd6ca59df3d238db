import functools
import os
import pickle
from types import SimpleNamespace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

import pytest

from orhorls_cli import simulate
from orhorls_cli.estimators.methods import METHODS


@pytest.fixture(autouse=True, scope="session")
def _fit_each_window_once():
    """Most tests give every method the same data, and its batch fit would take most of their time."""
    from orhorls_cli.estimators.batch import fit

    fitter = fit._Fitter

    @functools.lru_cache(200)
    def fitted(arguments):
        return pickle.dumps(fitter(*pickle.loads(arguments)).fit())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            fit, "_Fitter", lambda *each: SimpleNamespace(fit=lambda: pickle.loads(fitted(pickle.dumps(each))))
        )
        yield


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ORHORLS_TRACEBACK", "1")


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(params=[name for name, method in METHODS.items() if method.robust])
def robust_method(request):
    return request.param


@pytest.fixture(params=["or-rls-cd-l1", "or-rls-mcp", "or-ho-rls-fmhsdm", "or-rls-auto", "or-rls-auto-ar"])
def each_kind(request):
    """For slow tests of the supervisor, which does not care which solver a penalty has."""
    return request.param


@pytest.fixture(params=["or-rls-auto", "or-rls-auto-ar"])
def auto_method(request):
    return request.param


@pytest.fixture(params=["line by line", "in bulk"])
def either_parser(request, monkeypatch):
    """Text takes one road or the other by its length, and must read the same on both."""
    monkeypatch.setattr("orhorls_cli.files.tables.text._BULK", 0 if request.param == "in bulk" else 10**9)


@pytest.fixture
def small():
    """Five inputs and three outputs, so that neither fills a whole vector."""
    return simulate("dense-20db", 7, samples=1500, n_inputs=5, n_outputs=3)


@pytest.fixture
def calm():
    """The same without outliers, which plain RLS can learn too."""
    return simulate("dense-20db", 7, samples=1500, n_inputs=5, n_outputs=3, outlier_prob=0)
