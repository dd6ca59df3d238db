"""This module runs Monte Carlo trials of a scenario, on local processes or on a Dask cluster.

Neither the number of processes nor the use of a cluster changes any result but the measured times.
"""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import joblib

from ..errors import InputError, RunError
from ..estimators.threads import one_thread
from ..files.source import Source
from .contenders import Entry, find_contender
from .contest import contest
from .outcome import Outcome
from .scenarios import Scenario, find_scenario
from .simulator import Simulator

Pool = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]
"""`pool(function, tasks)` calls `function(*task)` for each task in parallel, and yields the results in order."""
_CONNECT_SECONDS = 4
"""How long to wait for a Dask scheduler to answer, before its address is reported as unreachable."""


def run_trial(scenario: Scenario, seed: int, entries: list[Entry], oracle_forgetting: float | None) -> list[Outcome]:
    """Run the methods in `entries` on the data that `orhorls simulate --seed SEED` writes for `scenario`.

    Return the scores of each, and then those of the oracle (a reference estimator that is told where the outliers are)
    if it ran. `oracle_forgetting` is the oracle's forgetting factor, or None to leave the oracle out.
    """
    with one_thread():
        simulator = Simulator(scenario, seed)
        source = Source(
            scenario.name,
            [f"x{i + 1}" for i in range(scenario.n_inputs)],
            [f"y{i + 1}" for i in range(scenario.n_outputs)],
            simulator.blocks,
            rows=scenario.samples,
            noise_cov=simulator.noise_cov,
            truth=simulator.truth,
        )
        return contest(source, source.read(), entries, oracle_forgetting)


def load_kernels(entry: Entry) -> None:
    """Run the built-in method behind `entry` on a few simulated rows, to compile its code and cache it on disk."""
    scenario = find_scenario("dense-20db", samples=120, n_inputs=2, n_outputs=2)
    options = {"warmup": 100, "precondition": entry.options.get("precondition")}
    compiled = find_contender(entry.contender.method.name)
    run_trial(scenario, 0, [Entry(compiled, options)], None)


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[None]:
    """Send joblib's work to the Dask scheduler at `address` (tcp://HOST:PORT) within the `with` block.

    Raise InputError if Dask is not installed, or the scheduler cannot be reached or has no workers.
    """
    try:
        from distributed import Client  # Imported here, as Dask is an optional dependency.
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask, from the cluster extra. In a clone of orhorls, run: pip install '.[cluster]'"
        ) from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address}: {str(error).splitlines()[0]}\n"
            "Check the address (tcp://HOST:PORT), and that `dask scheduler` is running there."
        ) from error
    with client:
        if not client.nthreads():
            raise InputError(f"the Dask scheduler at {address} has no workers. Start one: dask worker {address}")
        try:
            with joblib.parallel_config(backend="dask"):
                yield
        except ImportError as error:
            raise RunError(f"a Dask worker cannot run the trials ({error}). Install this orhorls on each.") from error


@contextlib.contextmanager
def open_pool(jobs: int, scheduler: str | None) -> Iterator[Pool]:
    """Yield a `Pool` of `jobs` local processes (-1 for one a core), or of the Dask cluster at address `scheduler`."""

    def pool(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        parallel = joblib.Parallel(n_jobs=jobs, return_as="generator", batch_size=1)
        return parallel(joblib.delayed(function)(*task) for task in tasks)

    if scheduler is None:
        with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
            yield pool
    else:
        with _cluster(scheduler):
            yield pool
