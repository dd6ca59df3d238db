"""This module holds the size limits. A request beyond one is refused before any memory is allocated for it."""

from .errors import InputError

REGRESSORS = 4096
"""A model may have at most this many regressors, counting the inputs and all of their lags."""
OUTPUTS = 1024
"""A model may have at most this many outputs."""
SENSORS = 200
"""`clean` checks at most this many columns."""
DEVICE_COLUMNS = 10_000
"""With `clean --group`, the number of devices times the number of checked columns may be at most this."""
LAGS = 4095
"""A model may use at most this many lags of its inputs, or of its outputs."""
DELAY = 100_000
"""The delay of the inputs may be at most this many rows."""
WARMUP = 1_000_000
"""The warm-up, which is fitted in one batch, may have at most this many rows."""
ROWS = 10**10
"""An array in a file, a simulation, or a row number in an option may reach at most this many rows."""
LINE_CHARACTERS = 1 << 20
"""A line of a text file may have at most this many characters."""
CELLS = 1 << 28
"""An array that is held whole in memory may have at most this many numbers, which is 2 GiB of float64."""
IDENTIFY_NUMBERS = 1 << 25
"""`identify` holds at most this many numbers of its logs at once. Its fits need some tens of times as many."""
MICROPHONES = 64
"""The recording of `cancel` may have at most this many real channels. The run time grows linearly with them."""
REFERENCES = 8
"""The reference of `cancel` may have at most this many real channels. The run time grows with their square."""
TAIL_SECONDS = 2.0
"""The echo path that `cancel` models may last at most this many seconds."""
TAIL_SAMPLES = 1 << 19
"""The echo path that `cancel` models, and the delay that it searches for, may each be at most this many samples."""
UNPACKED = 1 << 31
"""A compressed file that cannot be streamed may have at most this many bytes (2 GiB) once it is decompressed."""


def require(what: str, value: int, most: int) -> None:
    """Raise `InputError` if the size `value` exceeds the limit `most`. `what` names the size in the message."""
    if value > most:
        raise InputError(f"{what}: {value:,} is over the limit of {most:,}.")
