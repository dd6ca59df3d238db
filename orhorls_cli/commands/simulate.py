"""This module is `orhorls simulate`, which writes a simulated dataset to a file."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError, counted
from . import flags
from .warning import common_json_entries, warn

SCENARIO_HELP = "dense-20db (default), dense-10db, sparse, nonstationary, rank-deficient or fir"
"""The scenarios (presets of simulation settings) in the help of `--scenario`, for both `simulate` and `compare`."""


def simulate(
    context: typer.Context,
    out: Annotated[
        Path, typer.Argument(metavar="OUT", help="The file to write: HDF5, or by its suffix .csv or .parquet.")
    ],
    scenario: Annotated[str, flags.option("Scenario", "NAME", f"{SCENARIO_HELP}.")] = "dense-20db",
    seed: Annotated[int, flags.option("Scenario", "N", "One seed gives one dataset. Default: 0.")] = 0,
    samples: flags.Samples = None,
    n_inputs: flags.NInputs = None,
    n_outputs: flags.NOutputs = None,
    snr_db: flags.SnrDb = None,
    outlier_prob: flags.OutlierProb = None,
    outlier_var: flags.OutlierVar = None,
    ar_norm: flags.ArNorm = None,
    sparsity: flags.Sparsity = None,
    input_rank: flags.InputRank = None,
    change_at: flags.ChangeAt = None,
    taps: flags.Taps = None,
    input_pole: flags.InputPole = None,
    impulses: flags.Impulses = None,
    walk: flags.Walk = None,
    chunk_size: Annotated[
        int, flags.option("Output", "N", "Rows written at a time, at most. It changes no value.", min=1)
    ] = 2048,
    as_json: flags.Json = False,
    quiet: flags.Quiet = False,
) -> None:
    """Write a simulated dataset, with the truth behind it.

    As HDF5 it also holds the true system and outliers, against which run and compare then score themselves.

    Example: orhorls simulate data.h5 --scenario sparse --seed 1
    """
    # These imports wait until the command runs, so that help does not load NumPy or h5py.
    from ..estimators.threads import one_thread
    from ..experiments.scenarios import OVERRIDES, SPARSE_IMPULSE_SETTINGS, find_scenario
    from ..experiments.simulator import Simulator
    from ..files.outputs.atomic import check_targets, standard_output_as_dash
    from ..files.outputs.dataset import write_dataset
    from ..files.outputs.names import HDF5, PARQUET, TEXT, misleading_name
    from ..report.console import cell, console, print_json, progress

    if str(standard_output_as_dash(out)) == "-":
        raise InputError("simulate writes to a file: give its name, such as data.h5 or data.csv.")
    chosen = find_scenario(scenario, **flags.given(context.params, OVERRIDES))
    warn(misleading_name("OUT", out, HDF5, TEXT, PARQUET))
    check_targets({"OUT": out}, [])

    settings = {"scenario": scenario, "seed": seed, **asdict(chosen)}
    del settings["name"]
    if chosen.stable_alpha is not None:
        for name in SPARSE_IMPULSE_SETTINGS:
            settings[name] = None

    with one_thread(), progress("Simulating", chosen.samples, "rows", quiet) as advance:
        simulator = Simulator(chosen, seed)

        def blocks() -> Iterator[Any]:
            """Yield the simulated rows in blocks of at most `chunk_size`, and move the progress bar."""
            for block in simulator.blocks():
                for start in range(0, len(block.x), chunk_size):
                    yield block[start : start + chunk_size]
                advance(len(block.x))

        fixed_arrays = {
            "noise_cov": simulator.noise_cov,
            "truth/system": simulator.systems,
            "truth/starts": simulator.starts,
            "truth/ar_matrix": simulator.ar_matrix,
        }
        write_dataset(out, blocks(), fixed_arrays, settings)

    if as_json:
        print_json({"file": str(out), **settings, **common_json_entries()})
    else:
        sizes = [
            counted(chosen.samples, "sample"),
            counted(chosen.n_inputs, "input"),
            counted(chosen.n_outputs, "output"),
        ]
        shape = ", ".join(sizes)
        console().print(cell(f"Wrote {out}: {scenario}, {shape}."), soft_wrap=True)
