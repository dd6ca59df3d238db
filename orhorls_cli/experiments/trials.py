"""Monte Carlo trials on a scenario, on local processes or a Dask cluster."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import joblib

from ..errors import InputError, RunError
from ..estimators.threads import one_thread
from ..files.source import Source
from .contenders import find_contender
from .contest import Entry, Outcome, contest
from .scenarios import Scenario, find_scenario
from .simulator import Simulator

Pool = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]
"""Maps a function over tuples of arguments, lazily and in order."""
_CONNECT_SECONDS = 4


def run_trial(scenario: Scenario, seed: int, entries: list[Entry], oracle_forgetting: float | None) -> list[Outcome]:
    """The contest on the data that `orhorls simulate --seed SEED` writes."""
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
    """Run the entry's compiled method on a few rows, which compiles what it needs."""
    scenario = find_scenario("dense-20db", samples=120, n_inputs=2, n_outputs=2)
    options = {"warmup": 100, "precondition": entry.options.get("precondition")}
    run_trial(scenario, 0, [Entry(find_contender(entry.contender.method.name), options)], None)


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[None]:
    try:
        from distributed import Client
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
    local = joblib.parallel_config(backend="loky", inner_max_num_threads=1) if scheduler is None else None
    with local or _cluster(scheduler or ""):

        def pool(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
            parallel = joblib.Parallel(n_jobs=jobs, return_as="generator", batch_size=1)
            return parallel(joblib.delayed(function)(*task) for task in tasks)

        yield pool
