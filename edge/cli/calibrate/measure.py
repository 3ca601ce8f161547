"""padgate calibrate delay, loopback, tube and response"""

import tempfile
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from edge.channels import BeatSource
from edge.cli.box_flags import Target, YesOption
from edge.cli.calibrate.finish import finish
from edge.cli.options import JsonOption, with_flag_groups
from edge.cli.record_flags import ForceOption, RecordFlags
from edge.errors import SettingsError
from edge.sensors import SENSORS

if TYPE_CHECKING:
    from edge.calibrate.box import BoxUnderTest

RecordArgument = Annotated[
    Path | None, typer.Argument(metavar="[REC]", help="A recording, instead of the engine.")
]
ApplyOption = Annotated[bool, typer.Option("--apply", help="Apply the result to the engine at once.")]
SecondsOption = Annotated[int, typer.Option(min=3, max=600, help="How long to listen.")]
PLOT_KINDS = ("png", "svg", "pdf")


def _reached(target: Target, live: bool) -> "AbstractContextManager[BoxUnderTest | None]":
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
    reading: RecordFlags,
    recording: RecordArgument = None,
    source: Annotated[BeatSource | None, typer.Option(help="Whose pulse.", show_default="pad")] = None,
    seconds: SecondsOption = 45,
    quick: Annotated[
        bool,
        typer.Option("--quick", help="Use the engine's last 20 s, and stop when there are enough beats."),
    ] = False,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="Estimate it from a sensor preset instead.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="The averaged beat: .png, .svg or .pdf.", show_default="beside the result"),
    ] = None,
    apply: ApplyOption = False,
    yes: YesOption = False,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Measure the offset from the ECG's R wave to a source's pulse."""
    from edge import schema
    from edge.calibrate import ensemble, procedures
    from edge.engine.settings import Settings, parse_assignments
    from edge.formats.staging import refuse_existing

    kind = plot.suffix.lower().lstrip(".") if plot else "png"
    if kind not in PLOT_KINDS:
        raise SettingsError(f"cannot draw {plot}; end the name with .{', .'.join(PLOT_KINDS)}")
    refuse_existing([plot] if plot else [], force)
    chosen = source or "pad"

    def estimated(box: "BoxUnderTest | None", why: str) -> procedures.Measured:
        return procedures.delay_preset(preset or SENSORS[chosen].preset, source, box, "" if preset else why)

    if recording:
        _check_recording(target, apply)
    with nullcontext() if recording else _reached(target, apply or not preset) as box:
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
            measured = procedures.delay_live(box, chosen, seconds, target.guide(box, yes), quick)
        else:
            measured = estimated(box, ", since the board has no ECG")
        image = ensemble.plot(measured.delay, measured.traces, kind) if measured.delay else b""
        finish(measured.result, box, apply, as_json, image, plot)


@with_flag_groups
def loopback(
    target: Target,
    inputs: Annotated[
        list[str] | None,
        typer.Option(
            "--input", help="An input that has to show the pulses. Repeatable.", show_default="all that do"
        ),
    ] = None,
    apply: ApplyOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Measure each input's latency and jitter with the trigger output wired back to it."""
    from edge.calibrate import procedures

    with target.engine() as box:
        finish(procedures.loopback_live(box, inputs or [], target.guide(box, yes)), box, apply, as_json)


@with_flag_groups
def tube(
    target: Target,
    reading: RecordFlags,
    recording: RecordArgument = None,
    length_m: Annotated[float | None, typer.Option(help="The tube's length.")] = None,
    temperature_c: Annotated[float, typer.Option(help="The air's temperature.")] = 21.0,
    tap: Annotated[bool, typer.Option("--tap", help="Measure it from taps on the pad.")] = False,
    seconds: SecondsOption = 10,
    apply: ApplyOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the tube's delay from its length, or from taps."""
    from edge.calibrate import procedures

    if (length_m is not None) == (tap or recording is not None):
        raise SettingsError("give either --length-m, or --tap or a recording of taps")
    if recording:
        _check_recording(target, apply)
        finish(procedures.tube_recorded(reading.open(recording)), None, False, as_json)
    elif length_m is not None:
        with _reached(target, apply) as known:
            finish(procedures.tube_length(length_m, temperature_c, known), known, apply, as_json)
    else:
        with target.engine({"taps": True, "scanner": False}) as box:
            finish(procedures.tube_live(box, seconds, target.guide(box, yes)), box, apply, as_json)


@with_flag_groups
def response(
    target: Target,
    reading: RecordFlags,
    recording: RecordArgument = None,
    method: Annotated[Literal["step", "sweep"], typer.Option(help="What the pad input is given.")] = "step",
    seconds: Annotated[int, typer.Option(min=20, max=600, help="The length of a live sweep.")] = 60,
    apply: ApplyOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Measure the sound card's low-frequency response."""
    from edge.calibrate import procedures
    from edge.sim.output import write_record
    from edge.sim.signal import Signal, Synth

    if recording:
        _check_recording(target, apply)
        record = reading.open(recording)
        return finish(procedures.response_recorded(record, method), None, False, as_json)
    with tempfile.TemporaryDirectory(prefix="padgate-") as folder:
        rehearsal: dict[str, Any] = {}
        if method == "sweep" and target.board:
            sweep = Path(folder) / "sweep.wav"
            write_record(
                sweep, [Synth("sweep", Signal(amplitude=0.5, frequency_hz=0.1), seconds)], 1000.0, "pad"
            )
            rehearsal = {"record": str(sweep)}
        with target.engine(rehearsal) as box:
            return finish(
                procedures.response_live(box, method, seconds, target.guide(box, yes)), box, apply, as_json
            )
