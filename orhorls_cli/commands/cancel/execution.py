"""This module runs `orhorls cancel`: it opens the two signals, removes the echo, and reports the result."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...files.opening import open_inputs_and_outputs
from ...files.outputs.atomic import check_targets
from ...files.outputs.names import HDF5, PARQUET, SOUND, TEXT, misleading_name, names_sound
from ...files.outputs.results import ResultRows, open_residual
from ...files.outputs.sound import sound_format, sound_output
from ...files.pairing import common_sound
from ...files.source import Selection, Sound, Source
from ...findings import Finding
from ...pipeline.cancel.options import check_channels, checked_timing
from ...pipeline.cancel.signals import SampledSignal
from ...report.cancelling import Spectrograms, print_cancelling
from ...report.console import console, progress
from ..flags import check_plot
from ..reporting import compilation_notice, print_remarks, report_results
from ..warning import common_json_entries, warn

_ASSUMED_RATE = 16_000
"""The sample rate, in hertz, that is assumed with a warning if neither the files nor `--rate` give one."""

Write = Callable[[Array], None]
"""A function that writes the next block (samples, channels) of the residual: the recording minus its echo."""


@dataclass(frozen=True)
class CancelRequest:
    """The arguments of `orhorls cancel`, as the user gave them."""

    recording: Path
    """The file of the signal that contains the echo."""
    reference: Path
    """The file of the signal whose echo is to be removed, such as what a loudspeaker played."""
    selection: Selection
    """How to read the two files, and which of their channels to use."""
    tail: float
    """The length of the echo path, in seconds."""
    delay: str
    """How many seconds later the recording hears the reference, or "auto" to find that out."""
    rate: float | None
    """The sample rate in hertz from `--rate`, or None if that flag was not given."""
    out: Path | None
    """Where to write the recording without its echo. The path "-" prints it, and None writes nothing."""
    plot: Path | None
    """The image file to draw the figure in, or None for no figure."""
    as_json: bool
    """Whether the summary is printed as JSON instead of as text."""
    quiet: bool
    """Whether progress and notes are left out."""

    @property
    def streaming(self) -> bool:
        """Whether the result goes to standard output, in which case the summary must go to standard error."""
        return str(self.out) == "-"


def _check(request: CancelRequest) -> None:
    """Raise `InputError` if an input is a pipe or an output cannot be used, and warn of a misleading output name."""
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
    """Return the sample rate in hertz: that of the `sound` files, or else the one `given` by `--rate`.

    If both are None, 16,000 Hz is assumed, with a warning. If they differ, `InputError` is raised.
    """
    if sound is not None and given not in (None, sound.rate):
        raise InputError(f"--rate {given:g} differs from the sound file's own rate of {sound.rate:,} Hz.")
    if sound is not None:
        return sound.rate
    if given is not None:
        return given
    message = f"neither file has a sample rate, so {_ASSUMED_RATE:,} Hz is assumed. Give --rate if it is another."
    warn(Finding("rate_assumed", message))
    return _ASSUMED_RATE


def _signal(first: Source, second: Source) -> SampledSignal:
    """Return a signal that can be read twice, from the `first` and `second` opening of one file.

    The samples are the source's output columns (y) if it has any, as a microphone's recording does. Otherwise they are
    its input columns (x), as for a loudspeaker's reference signal.
    """
    unread = [first, second]

    def blocks() -> Iterator[Array]:
        for block in unread.pop(0).read():
            yield block.y if first.outputs else block.x

    return SampledSignal(first.name, len(first.inputs + first.outputs), blocks)


@contextlib.contextmanager
def _writing_sound(path: Path, recording: Source) -> Iterator[Write]:
    """Yield a function that writes samples to the sound file `path`, in the rate and sample type of the `recording`."""
    with sound_output(path, sound_format("--out", path, recording)) as output:
        yield output.write
    warn(*output.findings)


@contextlib.contextmanager
def _writing_table(path: Path, recording: Source, rate: float) -> Iterator[Write]:
    """Yield a function that writes samples to `path`, as an HDF5, CSV or Parquet table of residuals.

    The `recording` gives the names of the channels, and `rate` is the sample rate in hertz.
    """
    samples_written = 0
    with open_residual(path, recording) as table:

        def write(residual: Array) -> None:
            nonlocal samples_written
            unused = np.empty((len(residual), 0))
            table.write(ResultRows(samples_written, unused, unused, None, residual=residual))
            samples_written += len(residual)

        yield write
        table.finish({"outputs": recording.columns.outputs, "samples": samples_written, "sample_time": 1 / rate})


def _writing(path: Path | None, recording: Source, rate: float) -> contextlib.AbstractContextManager[Write]:
    """Return a context that yields the function that writes the residual of the `recording`, at `rate` hertz.

    The residual is the recording minus its echo. The name of `path` chooses between a sound file and a table. If `path`
    is None, the function discards the samples.
    """
    if path is None:
        return contextlib.nullcontext(lambda residual: None)
    return _writing_sound(path, recording) if names_sound(path) else _writing_table(path, recording, rate)


def execute(request: CancelRequest) -> None:
    """Remove the echo that the `request` describes, write the files it asks for, and print warnings and a summary."""
    _check(request)
    with contextlib.ExitStack() as stack:
        reference, recording = open_inputs_and_outputs(request.recording, request.reference, request.selection, stack)
        sound = common_sound(reference, recording)
        timing = checked_timing(_rate(request.rate, sound), request.tail, request.delay, prefix="--")
        check_channels(len(recording.outputs), len(reference.inputs), recording.name, reference.name)
        reference_again, recording_again = open_inputs_and_outputs(
            request.recording, request.reference, request.selection, stack
        )
        output_sound = Sound(round(timing.rate), None) if sound is None else sound
        output_template = replace(recording, sound=output_sound)
        write = stack.enter_context(_writing(request.out, output_template, timing.rate))

        # This import loads Numba, which is slow, so it waits until the request is known to be valid.
        from ...pipeline.cancel.cancellation import Cancellation

        stack.enter_context(compilation_notice(request.quiet))
        began = time.perf_counter()
        heard = _signal(recording, recording_again)
        played = _signal(reference, reference_again)
        is_hidden = request.quiet or (request.streaming and console().is_terminal)
        with progress("Finding the delay", recording.rows, "samples", is_hidden) as advance:
            cancellation = Cancellation(heard, played, timing, advance)
        print_remarks(recording.remarks, request.quiet)
        print_remarks(reference.remarks, request.quiet)

        spectrograms = Spectrograms(cancellation.samples, timing.rate)
        with progress("Cancelling", cancellation.samples, "samples", is_hidden) as advance:
            for recorded, residual in cancellation.blocks():
                write(residual.T)
                if request.plot is not None:
                    spectrograms.add(recorded, residual)
                advance(residual.shape[1])
        warn(*cancellation.findings())

    splitting = recording.complex_columns.outputs if recording.complex_columns else None
    summary = cancellation.summary(splitting) | {"seconds": time.perf_counter() - began} | common_json_entries()

    def figure(path: Path) -> bytes:
        """Return the bytes of the figure, in the image format that the suffix of `path` names."""
        # This import loads Matplotlib, so it waits until a figure is wanted.
        from ...report.cancelling_plot import cancelling_figure

        return cancelling_figure(spectrograms, Path(recording.name).name, path)

    report_results(summary, print_cancelling, request, None, figure)
