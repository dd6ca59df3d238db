"""This module chooses input and output channels of a sound file, and makes a `Source`, a stream of rows, of them."""

from collections.abc import Iterator

import numpy as np

from ...arrays import marked
from ...errors import InputError, counted
from ..columns import as_ranges, check_distinct, is_range, numbered, split_items
from ..log import Batch, Log
from ..source import Origin, Selection, Source
from .recording import Recording


def pick_channels(text: str, flag: str, recording: Recording) -> list[int]:
    """Return the channels, from 0, that `text` chooses: a comma list of numbers and ranges from 1, such as "1,3-4".

    That example gives [0, 2, 3]. `flag` is the command-line option, such as "--x", for error messages.
    """
    chosen = []
    for item in split_items(text, flag):
        if not is_range(item):
            raise InputError(
                f"{recording.name} is a sound file of {counted(recording.channels, 'channel')}, which have no names. "
                f"Give {flag} their numbers, from 1, and not '{item}'."
            )
        chosen += numbered(item, recording.channels, recording.name)
    return chosen


def _input_and_output_channels(recording: Recording, selection: Selection) -> tuple[list[int], list[int]]:
    """Return the input channels and the output channels, from 0, that `selection` chooses in `recording`.

    If one of `--x` and `--y` is left out, it stands for every channel that the other does not name.
    If the file gives only inputs or only outputs, the other list is empty, and the default is every channel.
    """
    inputs = [] if selection.x is None else pick_channels(selection.x, "--x", recording)
    outputs = [] if selection.y is None else pick_channels(selection.y, "--y", recording)
    others = [channel for channel in range(recording.channels) if channel not in inputs + outputs]
    if selection.only == "x":
        return inputs or others, []
    if selection.only == "y":
        return [], outputs or others
    if recording.channels == 1:
        raise InputError(f"{recording.name} has one channel. Give the inputs in a second file: run --x-file FILE.")
    if not inputs and not outputs:
        raise InputError(
            f"{recording.name} has {recording.channels} channels. Say which are inputs and outputs, such as "
            "--x 1 --y 2, or give the inputs in a second file: run --x-file FILE."
        )
    if not others and not (inputs and outputs):
        raise InputError(f"{recording.name} has no channel left for the {'outputs' if inputs else 'inputs'}.")
    return inputs or others, outputs or others


def _channel_names(letter: str, chosen: list[int], recording: Recording) -> list[str]:
    """Return a name for each `chosen` channel: `letter` and its number from 1, or the letter alone in a mono file."""
    return [letter if recording.channels == 1 else f"{letter}{channel + 1}" for channel in chosen]


def sound_source(recording: Recording, selection: Selection) -> Source:
    """Return a stream of the channels that `selection` chooses in `recording`, with one row for each sample."""
    if selection.time is not None:
        raise InputError(f"--time does not apply to {recording.name}, which is a sound file.")
    inputs, outputs = _input_and_output_channels(recording, selection)
    check_distinct(inputs, outputs, [f"channel {channel + 1}" for channel in inputs + outputs], recording.name)

    def batches() -> Iterator[Batch]:
        first_row = 0
        for block in recording.blocks():
            n_skipped = min(max(selection.skip_rows - first_row, 0), len(block))
            if n_skipped < len(block):
                values = marked(block[n_skipped:, inputs + outputs], selection.missing_numbers)
                row_numbers = 1 + np.arange(first_row + n_skipped, first_row + len(block))
                yield Batch(values, row_numbers)
            first_row += len(block)

    channels = [f"channel {channel + 1}" for channel in range(recording.channels)]
    rows = None if recording.rows is None else max(recording.rows - selection.skip_rows, 0)
    log = Log(recording.name, channels, inputs + outputs, batches, recording.remarks, rows=rows)
    source = Source.of(log, _channel_names("x", inputs, recording), _channel_names("y", outputs, recording))
    source.named = False
    source.first_row = selection.skip_rows
    source.sound = recording.sound
    source.origin = Origin(as_ranges(inputs), as_ranges(outputs), rate=recording.sound.rate)
    if selection.other_inputs and selection.x is None and inputs:
        source.x_flag = lambda kept: as_ranges([inputs[position] for position in kept])
    return source
