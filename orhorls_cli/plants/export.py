"""This module turns a fitted plant into the state-space matrices that `--export` writes.

    s[n+1] = A s[n] + B (x[n] - input_offset)
    y[n]   = C s[n] + D (x[n] - input_offset) + output_offset

Each row of dead time is a state, so a model with fewer states may exist.
"""

import numpy as np
from scipy.linalg import block_diag

from .. import limits
from ..arrays import Array, Integers
from .fitting import regressors_of
from .model import PlantModel
from .structure import Realisation

_MAX_MATCHED_ROWS = 2000
"""The exported initial state is fitted to reproduce at most this many rows of the model's own simulation."""


def state_space_of(model: PlantModel) -> dict[str, Array]:
    """Return `A`, `B`, `C`, `D`, `input_offset`, `output_offset` and `initial_state`, for data in the log's units.

    The offsets are a steady state at the log's first inputs, or where the integrators balance. From `initial_state`,
    the matrices repeat the model's simulation of the log up to its first break in time. The first states are one delay
    line for each input, which all outputs share. The states of each output's own dynamics follow.
    """
    delay_lengths = _delay_lengths(model)
    limits.require("states to export (the dead times in rows)", int(delay_lengths.sum()), limits.REGRESSORS)
    system = _scaled_system(model, delay_lengths)
    input_offset, output_offset = _operating_point(model)
    initial_state = _initial_state(model, system, delay_lengths, input_offset, output_offset)
    return {
        "A": system.a,
        "B": system.b / model.inputs.size,
        "C": system.c * model.outputs.size[:, None],
        "D": system.d * model.gain_units,
        "input_offset": model.inputs.restored(input_offset[:, None])[:, 0],
        "output_offset": model.outputs.restored(output_offset[:, None])[:, 0],
        "initial_state": initial_state,
    }


def _delay_lengths(model: PlantModel) -> Integers:
    """Return how many delay states (inputs,) each input needs: its longest delay in rows to any output, rounded up."""
    lengths = np.zeros(model.input_count, int)
    for fit in model.fits:
        whole_rows = np.ceil(np.round(fit.structure.shifts, 9))  # A rounding error must not add a state.
        lengths[fit.structure.inputs] = np.maximum(lengths[fit.structure.inputs], whole_rows)
    return lengths


def _scaled_system(model: PlantModel, delay_lengths: Integers) -> Realisation:
    """Return the matrices of all outputs in scaled units. Input j first passes `delay_lengths[j]` delay states.

    In scaled units, each signal is centred and divided by its robust standard deviation.
    """
    delay_count = int(delay_lengths.sum())
    # A signal is written as a row of weights on the delay states followed by the inputs. taps[j][k] is that row for
    # input j as it was k rows ago.
    unit_rows = np.eye(delay_count + model.input_count)
    taps = []
    for j, end in enumerate(delay_lengths.cumsum()):
        taps.append(unit_rows[[delay_count + j, *range(end - delay_lengths[j], end)]])

    parts = [fit.structure.realisation(fit.coefficients[:-1]) for fit in model.fits]
    state_drives = [line[:-1] for line in taps]  # Each delay state takes the value of the tap before it.
    output_drives = []
    for fit, part in zip(model.fits, parts, strict=True):
        delayed_rows = []
        for j, shift in zip(fit.structure.inputs, fit.structure.shifts, strict=True):
            interpolation = np.maximum(1 - np.abs(np.arange(len(taps[j])) - shift), 0)
            delayed_rows.append(interpolation @ taps[j])
        delayed_inputs = np.array(delayed_rows)
        state_drives.append(part.b @ delayed_inputs)
        output_drives.append(part.d @ delayed_inputs)
    state_drive = np.vstack(state_drives)
    output_drive = np.array(output_drives)

    a = block_diag(np.zeros((delay_count, delay_count)), *(part.a for part in parts))
    a[:, :delay_count] = state_drive[:, :delay_count]
    c = np.hstack([output_drive[:, :delay_count], block_diag(*(part.c[None] for part in parts))])
    return Realisation(a, state_drive[:, delay_count:], c, output_drive[:, delay_count:])


def _operating_point(model: PlantModel) -> tuple[Array, Array]:
    """Return the inputs (inputs,) and outputs (outputs,) of a steady state, in scaled units.

    The inputs are the log's first ones, moved by as little as is needed to stop every integrator. An output that
    integrates takes the level at which the log began. In scaled units, each signal is centred and divided by its robust
    standard deviation.
    """
    slopes = model.scaled_slopes.values
    integrates = slopes.any(axis=1)
    first_inputs = model.fits[0].problem.u[:, 0]
    offsets_or_drifts = np.array([fit.coefficients[-1] for fit in model.fits])
    first_rates = slopes[integrates] @ first_inputs + offsets_or_drifts[integrates]
    inputs = first_inputs - np.linalg.lstsq(slopes[integrates], first_rates)[0]

    levels = offsets_or_drifts.copy()
    for output in np.flatnonzero(integrates):
        levels[output] = model.fits[output].initial_weights[0][-1]
    return inputs, levels + model.scaled_gains.values @ inputs


def _initial_state(
    model: PlantModel, system: Realisation, delay_lengths: Integers, input_offset: Array, output_offset: Array
) -> Array:
    """Return the state (states,) from which `system` repeats the model's simulation of the log's first stretch.

    `system` and the offsets are in scaled units, and its first states are delay lines of `delay_lengths` (inputs,).
    With the inputs held at their first values, the delay states stay constant. The other states are fitted by least
    squares, so that the system's outputs match the model's under those held inputs. A stretch is a run of rows with no
    break in time. In scaled units, each signal is centred and divided by its robust standard deviation.
    """
    a, b, c, d = system
    problem = model.fits[0].problem
    delay_count = int(delay_lengths.sum())
    delays = slice(delay_count)
    dynamics = slice(delay_count, None)
    first_inputs = problem.u[:, 0] - input_offset
    delay_states = np.repeat(first_inputs, delay_lengths)

    length = min(problem.stretches[0].stop, _MAX_MATCHED_ROWS)
    held_inputs = np.repeat(problem.u[:, :1], length, axis=1)
    simulations = []
    for fit in model.fits:
        shared, initial = regressors_of(fit.structure, held_inputs, fit.free_start)
        simulations.append(fit.coefficients @ shared + fit.initial_weights[0] @ initial)
    constant_output = output_offset + c[:, delays] @ delay_states + d @ first_inputs
    dynamic_outputs = np.array(simulations) - constant_output[:, None]

    # In row t, the output of the dynamic states is C A^t s[0] plus their forced response from a state of 0.
    constant_drive = a[dynamics, delays] @ delay_states + b[dynamics] @ first_inputs
    forced_state = np.zeros(len(constant_drive))
    observation = c[:, dynamics]
    observability_blocks = []
    free_responses = []
    for outputs in dynamic_outputs.T:
        observability_blocks.append(observation)
        free_responses.append(outputs - c[:, dynamics] @ forced_state)
        forced_state = a[dynamics, dynamics] @ forced_state + constant_drive
        observation = observation @ a[dynamics, dynamics]
    dynamic_states = np.linalg.lstsq(np.vstack(observability_blocks), np.concatenate(free_responses), rcond=1e-12)[0]
    return np.append(delay_states, dynamic_states)
