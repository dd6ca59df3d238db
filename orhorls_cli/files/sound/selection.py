"""A source from the channels of a sound file."""

from collections.abc import Iterator

import numpy as np

from ...arrays import marked
from ...errors import InputError, counted
from ..columns import as_ranges, check_distinct, is_range, numbered, split_items
from ..source import Block, Origin, Selection, Source
from .recording import Recording


def pick_channels(text: str, flag: str, recording: Recording) -> list[int]:
    """The channels, from 0, that the value of a flag names."""
    chosen = []
    for item in split_items(text, flag):
        if not is_range(item):
            raise InputError(
                f"{recording.name} is a sound file of {counted(recording.channels, 'channel')}, which have no names. "
                f"Give {flag} their numbers, from 1, and not '{item}'."
            )
        chosen += numbered(item, recording.channels, recording.name)
    return chosen


def _channels(recording: Recording, selection: Selection) -> tuple[list[int], list[int]]:
    """The inputs and the outputs. A side that is not named has every channel that the other has not."""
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


def _names(letter: str, chosen: list[int], recording: Recording) -> list[str]:
    return [letter if recording.channels == 1 else f"{letter}{channel + 1}" for channel in chosen]


def sound_source(recording: Recording, selection: Selection) -> Source:
    if selection.time is not None:
        raise InputError(f"--time does not apply to {recording.name}, which is a sound file.")
    inputs, outputs = _channels(recording, selection)
    check_distinct(inputs, outputs, [f"channel {channel + 1}" for channel in inputs + outputs], recording.name)

    def read() -> Iterator[Block]:
        to_skip = selection.skip_rows
        for block in recording.blocks():
            values = marked(block[to_skip:], selection.missing_numbers)
            to_skip = max(to_skip - len(block), 0)
            if len(values):
                yield Block(np.ascontiguousarray(values[:, inputs]), np.ascontiguousarray(values[:, outputs]))

    source = Source(
        recording.name,
        _names("x", inputs, recording),
        _names("y", outputs, recording),
        read,
        rows=None if recording.rows is None else max(recording.rows - selection.skip_rows, 0),
        named=False,
        first_row=selection.skip_rows,
        remarks=recording.remarks,
        sound=recording.sound,
        origin=Origin(as_ranges(inputs), as_ranges(outputs), rate=recording.sound.rate),
    )
    if selection.other_inputs and selection.x is None and inputs:
        source.x_flag = lambda kept: as_ranges([inputs[i] for i in kept])
    return source
