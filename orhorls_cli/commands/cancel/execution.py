"""`orhorls cancel`: carrying out a request."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...files.opening import open_sides
from ...files.outputs.atomic import check_targets
from ...files.outputs.names import HDF5, PARQUET, SOUND, TEXT, misleading_name, names_sound
from ...files.outputs.results import Rows, open_residual
from ...files.outputs.sound import sound_format, sound_output
from ...files.pairing import common_sound
from ...files.source import Selection, Sound, Source
from ...findings import Finding
from ...pipeline.cancel.options import check_channels, checked_timing
from ...pipeline.cancel.signals import Signal
from ...report.cancelling import Spectrograms, print_cancelling
from ...report.console import console, progress
from ..flags import check_plot
from ..reporting import conclude, pass_on, telling_of_compiling
from ..warning import closing_entries, warn

_ASSUMED_RATE = 16_000

Write = Callable[[Array], None]
"""Takes the next (samples, channels)."""


@dataclass(frozen=True)
class Request:
    recording: Path
    reference: Path
    selection: Selection
    tail: float
    delay: str
    rate: float | None
    out: Path | None
    plot: Path | None
    as_json: bool
    quiet: bool

    @property
    def streaming(self) -> bool:
        return str(self.out) == "-"


def _check(request: Request) -> None:
    for path in (request.recording, request.reference):
        if str(path) == "-" or path.is_fifo() or path.is_char_device() or path.is_socket():
            raise InputError(
                f"{path} is a pipe. cancel reads its files twice, first for their levels and the delay, so it needs "
                "regular files."
            )
    check_plot(request.plot)
    warn(misleading_name("--out", request.out, HDF5, TEXT, PARQUET, SOUND))
    check_targets({"--out": request.out, "--plot": request.plot}, [request.recording, request.reference])


def _rate(given: float | None, sound: Sound | None) -> float:
    """In samples a second: that of the sound files, or else of `--rate`."""
    if sound is not None and given not in (None, sound.rate):
        raise InputError(f"--rate {given:g} differs from the sound file's own rate of {sound.rate:,} Hz.")
    if sound is not None:
        return sound.rate
    if given is not None:
        return given
    message = f"neither file has a sample rate, so {_ASSUMED_RATE:,} Hz is assumed. Give --rate if it is another."
    warn(Finding("rate_assumed", message))
    return _ASSUMED_RATE


def _signal(first: Source, second: Source) -> Signal:
    """From two openings of one file, one for each pass. A source holds either inputs or outputs."""
    unread = [first, second]

    def blocks() -> Iterator[Array]:
        for block in unread.pop(0).read():
            yield block.y if first.outputs else block.x

    return Signal(first.name, len(first.inputs + first.outputs), blocks)


@contextlib.contextmanager
def _writing_sound(path: Path, recording: Source) -> Iterator[Write]:
    with sound_output(path, sound_format("--out", path, recording)) as output:
        yield output.write
    warn(*output.findings)


@contextlib.contextmanager
def _writing_table(path: Path, recording: Source, rate: float) -> Iterator[Write]:
    """In the format of `run --residual`."""
    done = 0
    with open_residual(path, recording) as table:

        def write(residual: Array) -> None:
            nonlocal done
            unused = np.empty((len(residual), 0))
            table.write(Rows(done, unused, unused, None, residual=residual))
            done += len(residual)

        yield write
        table.finish({"outputs": recording.columns.outputs, "samples": done, "sample_time": 1 / rate})


def _writing(path: Path | None, recording: Source, rate: float) -> contextlib.AbstractContextManager[Write]:
    if path is None:
        return contextlib.nullcontext(lambda residual: None)
    return _writing_sound(path, recording) if names_sound(path) else _writing_table(path, recording, rate)


def execute(request: Request) -> None:
    _check(request)
    with contextlib.ExitStack() as stack:
        reference, recording = open_sides(request.recording, request.reference, request.selection, stack)
        sound = common_sound(reference, recording)
        timing = checked_timing(_rate(request.rate, sound), request.tail, request.delay, prefix="--")
        check_channels(len(recording.outputs), len(reference.inputs), recording.name, reference.name)
        reference_again, recording_again = open_sides(request.recording, request.reference, request.selection, stack)
        written = replace(recording, sound=sound or Sound(round(timing.rate), None))
        write = stack.enter_context(_writing(request.out, written, timing.rate))

        from ...pipeline.cancel.cancellation import Cancellation  # loads Numba, now that the request is good

        stack.enter_context(telling_of_compiling(request.quiet))
        began = time.perf_counter()
        heard = _signal(recording, recording_again)
        played = _signal(reference, reference_again)
        is_hidden = request.quiet or (request.streaming and console().is_terminal)
        with progress("Finding the delay", recording.rows, "samples", is_hidden) as advance:
            cancellation = Cancellation(heard, played, timing, advance)
        pass_on(recording.remarks, request.quiet)
        pass_on(reference.remarks, request.quiet)

        spectrograms = Spectrograms(cancellation.samples, timing.rate)
        with progress("Cancelling", cancellation.samples, "samples", is_hidden) as advance:
            for recorded, residual in cancellation.blocks():
                write(residual.T)
                if request.plot is not None:
                    spectrograms.add(recorded, residual)
                advance(residual.shape[1])
        warn(*cancellation.findings())

    splitting = recording.complex_columns.outputs if recording.complex_columns else None
    summary = cancellation.summary(splitting) | {"seconds": time.perf_counter() - began} | closing_entries()

    def figure(path: Path) -> bytes:
        from ...report.cancelling_plot import cancelling_figure  # loads matplotlib

        return cancelling_figure(spectrograms, Path(recording.name).name, path)

    conclude(summary, print_cancelling, request, None, figure)
