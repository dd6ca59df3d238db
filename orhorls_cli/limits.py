"""This module holds the size limits. A request beyond one is refused before any memory is allocated for it."""

from .errors import InputError

REGRESSORS = 4096
"""A model may have at most this many regressors, counting the inputs and all of their lags."""
OUTPUTS = 1024
"""A model may have at most this many outputs."""
SENSORS = 200
"""The command `orhorls clean` checks at most this many columns of a log for faulty readings."""
DEVICE_COLUMNS = 10_000
"""`clean --group` splits a log into devices by a column of IDs. The number of devices times the number of columns that
are checked for faulty readings may be at most this."""
LAGS = 4095
"""A model may use at most this many lags of its inputs, or of its outputs."""
DELAY = 100_000
"""The delay of the inputs may be at most this many rows."""
WARMUP = 1_000_000
"""The warm-up (the first rows, which are fitted in one batch to start the filter) may have at most this many rows."""
ROWS = 10**10
"""An array in a file, a simulation, or a row number in an option may reach at most this many rows."""
LINE_CHARACTERS = 1 << 20
"""A line of a text file may have at most this many characters."""
CELLS = 1 << 28
"""An array that is held whole in memory may have at most this many numbers, which is 2 GiB of float64."""
IDENTIFY_NUMBERS = 1 << 25
"""`orhorls identify` loads at most this many values (rows times columns) of its logs. Its fits need some tens of times
as much memory."""
MICROPHONES = 64
"""The microphone recording of the echo canceller, `orhorls cancel`, may have at most this many real-valued channels.
The run time grows linearly with them."""
REFERENCES = 8
"""The reference (the signal whose echo `orhorls cancel` removes) may have at most this many real-valued channels. The
run time grows with the square of their number."""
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
