"""padgate calibrate delay, loopback, tube and response"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from edge import schema
from edge.calibrate import apply as applying
from edge.calibrate import procedures
from edge.calibrate.box import BoxUnderTest
from edge.calibrate.budget import budget_of
from edge.calibrate.delay import plot as draw
from edge.calibrate.results import Result, ResultStore
from edge.channels import BeatSource
from edge.cli.box_flags import Target, YesOption
from edge.cli.calibrate.manage import changes_text, print_lines, print_table
from edge.cli.options import JsonOption, print_json, warn, with_flag_groups
from edge.cli.record_flags import ForceOption, RecordFlags
from edge.engine.settings import Settings, parse_assignments
from edge.errors import PadgateError, SettingsError
from edge.formats.staging import refuse_existing, staged
from edge.sensors import SENSORS
from edge.sim.signal import Signal, Synth

RecordArgument = Annotated[
    Path | None, typer.Argument(metavar="[REC]", help="A recording, instead of the engine.")
]
SecondsOption = Annotated[int, typer.Option(min=3, max=600, help="How long to listen.")]
PLOT_KINDS = ("png", "svg", "pdf")
FILE_LABELS = {"plot": "Plot", "file": "Saved"}


@dataclass(frozen=True)
class Handling:
    """The flags that every measurement takes, and what they do with its result."""

    apply: Annotated[bool, typer.Option("--apply", help="Apply the result to the engine at once.")] = False
    yes: YesOption = False
    as_json: JsonOption = False

    def finish(
        self, result: Result, box: BoxUnderTest | None = None, image: bytes = b"", plot: Path | None = None
    ) -> None:
        """Save, apply and print. What was measured is printed even if the rest fails."""
        store, done, failure = ResultStore(), dict[str, Any](), None
        try:
            result = store.save(result)
            done["file"] = str(store.path_of(result))
            plot = plot or store.path_of(result).with_suffix(".png")
            if self.apply and box:
                done["applied"] = applying.apply(result, store, box)
        except PadgateError as error:
            failure = error
        except OSError as error:
            failure = PadgateError(
                f"cannot save in {store.folder}: {error.strerror}; check it, or set PADGATE_STATE"
            )
        if image and plot:
            with staged(plot.parent, force=True) as scratch:
                (scratch / plot.name).write_bytes(image)
            done["plot"] = str(plot)
        if self.as_json:
            print_json(result.facts() | done)
        else:
            print_lines(f"{result.title}, by {result.method}{': AN ESTIMATE' * result.estimate}")
            print_table((f"  {key}", value) for key, value in result.values.items())
            print_lines(*(f"{name}: {done[key]}" for key, name in FILE_LABELS.items() if key in done))
            if box and "applied" in done:
                print_lines(f"Applied as result {result.id}: {changes_text(done['applied'])}")
                budget = budget_of(result.source, store.applied(box), box) if result.kind == "delay" else None
                if budget and (explanation := budget.explained()):
                    print_lines(explanation)
            elif result.id and not failure:
                print_lines(f"To use it: padgate calibrate apply {result.id}")
        for note in result.notes:
            warn(f"{'warning' if result.kind == 'response' else 'note'}: {note}")
        if failure:
            raise failure


def _reached(target: Target, live: bool) -> AbstractContextManager[BoxUnderTest | None]:
    return target.engine() if live else nullcontext(target.known())


def _check_recording(target: Target, apply: bool) -> None:
    if apply or target.board or target.socket:
        raise SettingsError(
            "a recording is measured without an engine; leave out --apply, --board and --socket, "
            "and use `padgate calibrate apply` on its result"
        )


@with_flag_groups
def delay(
    target: Target,
    handling: Handling,
    reading: RecordFlags,
    recording: RecordArgument = None,
    source: Annotated[BeatSource | None, typer.Option(help="Whose pulse.", show_default="pad")] = None,
    seconds: SecondsOption = 45,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use the engine's last 20 s, and stop once the beats suffice.")
    ] = False,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="Estimate it from a sensor preset instead.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="The mean beat: .png, .svg or .pdf.", show_default="beside the result")
    ] = None,
    force: ForceOption = False,
) -> None:
    """Measure the offset from the ECG's R wave to a source's pulse."""
    kind = plot.suffix.lower().lstrip(".") if plot else "png"
    if kind not in PLOT_KINDS:
        raise SettingsError(f"cannot draw {plot}; end the name with .{', .'.join(PLOT_KINDS)}")
    refuse_existing([plot] if plot else [], force)
    chosen = source or "pad"

    def estimated(box: BoxUnderTest | None, why: str) -> procedures.Measured:
        return procedures.delay_preset(preset or SENSORS[chosen].preset, source, box, "" if preset else why)

    if recording:
        _check_recording(target, handling.apply)
    with nullcontext() if recording else _reached(target, handling.apply or not preset) as box:
        if recording:
            record = reading.open(recording, chosen)
            record.need(chosen)
            own = Settings(detect=record.live.detect) if record.live else Settings()
            detect = schema.changed(own, parse_assignments(target.assignments or [])).detect
            if "ecg" in record.roles and not preset:
                measured = procedures.delay_recorded(record, chosen, detect)
            else:
                measured = estimated(None, "; if the recording has an ECG, name it with --channel ecg=NAME")
        elif box and not preset and box.stream(chosen) and "ecg" in box.settings.channels:
            measured = procedures.delay_live(box, chosen, seconds, target.guide(box, handling.yes), quick)
        else:
            measured = estimated(box, ", since the board has no ECG")
        image = draw(measured.delay, measured.traces, kind) if measured.delay else b""
        handling.finish(measured.result, box, image, plot)


@with_flag_groups
def loopback(
    target: Target,
    handling: Handling,
    inputs: Annotated[
        list[str] | None,
        typer.Option(
            "--input", help="An input that has to show the pulses. Repeatable.", show_default="all that do"
        ),
    ] = None,
) -> None:
    """Measure the delay and jitter from the trigger output, through a cable, to each input."""
    with target.engine() as box:
        handling.finish(procedures.loopback_live(box, inputs or [], target.guide(box, handling.yes)), box)


@with_flag_groups
def tube(
    target: Target,
    handling: Handling,
    reading: RecordFlags,
    recording: RecordArgument = None,
    length_m: Annotated[float | None, typer.Option(help="The tube's length.")] = None,
    temperature_c: Annotated[float, typer.Option(help="The air's temperature.")] = 21.0,
    tap: Annotated[bool, typer.Option("--tap", help="Measure it from taps on the pad.")] = False,
    seconds: SecondsOption = 10,
) -> None:
    """Find the tube's delay from its length, or from taps."""
    if (length_m is not None) == (tap or recording is not None):
        raise SettingsError("give either --length-m, or --tap or a recording of taps")
    if recording:
        _check_recording(target, handling.apply)
        handling.finish(procedures.tube_recorded(reading.open(recording)))
    elif length_m is not None:
        with _reached(target, handling.apply) as known:
            handling.finish(procedures.tube_length(length_m, temperature_c, known), known)
    else:
        with target.engine({"taps": True, "scanner": False}) as box:
            handling.finish(procedures.tube_live(box, seconds, target.guide(box, handling.yes)), box)


@with_flag_groups
def response(
    target: Target,
    handling: Handling,
    reading: RecordFlags,
    recording: RecordArgument = None,
    method: Annotated[Literal["step", "sweep"], typer.Option(help="What the pad input is given.")] = "step",
    seconds: Annotated[int, typer.Option(min=20, max=600, help="The length of a live sweep.")] = 60,
) -> None:
    """Measure the sound card's low-frequency response."""
    if recording:
        _check_recording(target, handling.apply)
        handling.finish(procedures.response_recorded(reading.open(recording), method))
        return
    sweep = Synth("sweep", Signal(amplitude=0.5, frequency_hz=0.1), seconds)
    with target.engine(generator=(sweep, "pad") if method == "sweep" else None) as box:
        handling.finish(procedures.response_live(box, method, seconds, target.guide(box, handling.yes)), box)
