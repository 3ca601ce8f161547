"""padgate calibrate, whose commands measure delays and manage the results."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from edge import schema
from edge.calibrate import budget as budgets
from edge.calibrate import delay as delays
from edge.calibrate import loopback as loopbacks
from edge.calibrate import response as responses
from edge.calibrate import results
from edge.calibrate import tube as tubes
from edge.calibrate.box import UNPLUG, BoxUnderTest, Guide
from edge.calibrate.capture import RawTrace
from edge.calibrate.results import Result, ResultStore, new_result
from edge.channels import BEAT_SOURCES, BeatSource
from edge.cli.box_flags import Target, YesOption
from edge.cli.options import ForceOption, JsonOption, SocketOption, command_group
from edge.cli.output import print_json, say, say_table, warn
from edge.cli.record_flags import RecordFlags
from edge.engine.settings import Settings, parse_assignments
from edge.errors import EngineError, PadgateError, SettingsError
from edge.formats.staging import refuse_existing, staged
from edge.sensors import SENSORS
from edge.sim.signal import Signal, Synth

RecordArgument = Annotated[
    Path | None, typer.Argument(metavar="[REC]", help="A recording, instead of the engine.")
]
SecondsOption = Annotated[int, typer.Option(min=3, max=600, help="How long to listen.")]
PLOT_KINDS = ("png", "svg", "pdf")
FILE_LABELS = {"plot": "Plot", "file": "Saved"}
TAP = (
    "Take the tube off the reference microphone, and lay the empty pad against it. "
    "Tap the pad beside it once a second."
)
SWEEP = (
    "Wire a generator to the pad input, and set it to sweep a 0.3 Vpp sine from 0.1 to 40 Hz, "
    "logarithmically, in {} s, over and over."
)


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
                done["applied"] = budgets.apply(result, store, box)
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
            say(f"{result.title}, by {result.method}{': AN ESTIMATE' * result.estimate}")
            print_table((f"  {key}", value) for key, value in result.values.items())
            say(*(f"{name}: {done[key]}" for key, name in FILE_LABELS.items() if key in done))
            if box and "applied" in done:
                say(f"Applied as result {result.id}: {changes_text(done['applied'])}")
                budget = (
                    budgets.budget_of(result.source, store.applied(box), box)
                    if result.kind == "delay"
                    else None
                )
                if budget and (explanation := budget.explained()):
                    say(explanation)
            elif result.id and not failure:
                say(f"To use it: padgate calibrate apply {result.id}")
        for note in result.notes:
            warn(f"{'warning' if result.kind == 'response' else 'note'}: {note}")
        if failure:
            raise failure

    def prompt(self, target: Target, box: BoxUnderTest, text: str) -> Guide:
        """Have the operator rewire the box, which must be disarmed for that."""
        box.need_disarmed()
        guide = target.guide(box, self.yes)
        guide.ask(text)
        return guide

    def reach(
        self, target: Target, recording: Path | None, live: bool = True, **rehearsal: Any
    ) -> AbstractContextManager[BoxUnderTest | None]:
        """The box to measure on, or None for a recording. An engine is started only where one is needed."""
        if not recording:
            return target.engine(**rehearsal) if live or self.apply else nullcontext(target.known())
        if self.apply or target.board or target.socket:
            raise SettingsError(
                "a recording is measured without an engine; leave out --apply, --board and --socket, "
                "and use `padgate calibrate apply` on its result"
            )
        return nullcontext()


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
    chosen, measured, why = source or "pad", None, ", since the board has no ECG"
    with handling.reach(target, recording, live=not preset) as box:
        if recording:
            record = reading.open(recording, chosen)
            record.need(chosen)
            own = Settings(detect=record.live.detect) if record.live else Settings()
            detect = schema.changed(own, parse_assignments(target.assignments or [])).detect
            why = "; if the recording has an ECG, name it with --channel ecg=NAME"
            if "ecg" in record.roles and not preset:
                measured = delays.measure_recorded(record, chosen, detect, kind)
        elif box and not preset and box.stream(chosen) and "ecg" in box.settings.channels:
            measured = delays.measure_live(box, chosen, seconds, quick, target.guide(box, handling.yes), kind)
        name = preset or SENSORS[chosen].preset
        result, image = measured or (budgets.estimated_delay(name, source, box, "" if preset else why), b"")
        handling.finish(result, box, image, plot)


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
        units = {name: box.stream(name).unit for name in inputs or box.settings.channels}
        # Unless the inputs are named, one of each kind stands as the example.
        examples = inputs or {unit: name for name, unit in reversed(units.items())}.values()
        guide = handling.prompt(target, box, f"{UNPLUG} Wire {', and '.join(map(box.line_cable, examples))}.")
        guide.say("Sending test pulses for 12 s.")
        pulses = {"gate.width_ms": loopbacks.WIDTH_MS, "gate.polarity": "high"} | box.cable(inputs or [])
        capture = box.test_pulses(pulses, loopbacks.PULSES_EACH, loopbacks.INTERVALS_MS)
        values = loopbacks.figures(capture, units, required=bool(inputs))
        guide.say("Take the loopback cable off again.")
        handling.finish(new_result("loopback", "test pulses", values, box), box)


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
    with handling.reach(target, recording, live=tap, rehearsal={"taps": True, "scanner": False}) as box:
        method, notes = "tap", []
        if length_m is not None:
            method, values = "length", tubes.from_length(length_m, temperature_c)
            notes = ["at the speed of sound in free air; a narrow or soft tube is slower, which --tap shows"]
        elif recording:
            record = reading.open(recording)
            values = tubes.from_taps(RawTrace.of(record.need("pad")), RawTrace.of(record.need("pad_ref")))
        elif box and "pad_ref" in box.settings.channels:
            guide = handling.prompt(target, box, TAP)
            capture = box.record(seconds, guide)
            values = tubes.from_taps(capture.trace("pad"), capture.trace("pad_ref"))
            guide.say("Put the reference tube back.")
        else:
            raise SettingsError("a tap needs the reference microphone too; with a mono card, give --length-m")
        handling.finish(new_result("tube", method, values, box, notes=tuple(notes)), box)


def response(
    target: Target,
    handling: Handling,
    reading: RecordFlags,
    recording: RecordArgument = None,
    method: Annotated[Literal["step", "sweep"], typer.Option(help="What the pad input is given.")] = "step",
    seconds: Annotated[int, typer.Option(min=20, max=600, help="The length of a live sweep.")] = 60,
) -> None:
    """Measure the sound card's low-frequency response."""
    sweep = Synth("sweep", Signal(amplitude=0.5, frequency_hz=0.1), seconds)
    with handling.reach(target, recording, generator=(sweep, "pad") if method == "sweep" else None) as box:
        if recording:
            trace = RawTrace.of(reading.open(recording).need("pad"))
        elif box and box.stream("pad") and method == "sweep":
            trace = box.record(seconds, handling.prompt(target, box, SWEEP.format(seconds))).trace("pad")
        elif box:
            guide = handling.prompt(target, box, f"{UNPLUG} Wire {box.line_cable('pad')}.")
            guide.say("Sending test pulses for 7 s.")
            pulses = {"gate.width_ms": 500.0, "gate.polarity": "high"} | box.cable(["pad"])
            trace = box.test_pulses(pulses, 5, (1000.0,)).trace("pad")
        find_corner = responses.corner_from_sweep if method == "sweep" else responses.corner_from_steps
        values, warnings = responses.verdict(find_corner(trace))
        handling.finish(new_result("response", method, values, box, notes=tuple(warnings)), box)


Number = Annotated[int, typer.Argument(metavar="ID", help="A result's number, as `list` shows it.")]


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{round(value, 2) + 0.0:g}"
    if isinstance(value, tuple):
        return ",".join(value) or "none"
    return "none" if value is None else str(value)


def print_table(rows: Iterable[Sequence[object]]) -> None:
    say_table(([_shown(cell) for cell in row] for row in rows), indent="")


def changes_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {_shown(value)}" for key, value in values.items()) or "no setting changed"


def budget(
    target: Target,
    source: Annotated[
        BeatSource | None, typer.Option(help="Whose budget.", show_default="the gate's source")
    ] = None,
    delay_ms: Annotated[float | None, typer.Option(help="The delay from R that you want.")] = None,
    apply: Annotated[bool, typer.Option("--apply", help="Set that delay on the engine.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Show where the time from R to the pulse goes, and set a delay from R."""
    if apply and (delay_ms is None or target.board):
        raise SettingsError("--apply sets a delay on the running engine; give --delay-ms, and no --board")
    if (box := target.known()) is None:
        raise EngineError("no engine is running; start `padgate run`, or give --board")
    gate, store = box.settings.gate, ResultStore()
    if delay_ms is not None:
        schema.changed(gate, {"delay_ms": delay_ms})
    fitted = [name for name in BEAT_SOURCES if name in box.settings.channels]
    chosen: Any = source or (fitted[0] if gate.source == "auto" and fitted else gate.source)
    applied = store.applied(box)
    found = budgets.budget_of(chosen, applied, box)
    shortfall = "" if delay_ms is None else found.shortfall(delay_ms, gate, fitted)
    figures = {f"{name}_ms": part.ms for name, part in found.parts.items()} | {"total_ms": found.total_ms}
    if delay_ms is not None:
        figures |= {"delay_ms": delay_ms, "wait_ms": delay_ms - found.total_ms}
    flag = results.fiducial_flag(found.delay, box) if found.delay else ""
    facts = {
        "source": chosen,
        "estimate": found.estimate,
        **results.rounded(figures),
        "flags": [flag] * bool(flag),
    }
    facts |= {"basis": {name: part.basis for name, part in found.parts.items()}}
    facts |= {} if delay_ms is None else {"met": not shortfall}
    refused = shortfall and not (apply and gate.if_late == "predict")
    if apply and delay_ms is not None and not refused:
        budgets.check_ready(chosen, delay_ms, applied, box)
        result = new_result("budget", "sum", figures, box, source=chosen, estimate=found.estimate)
        facts["applied"] = budgets.apply(store.save(result), store, box)
    if as_json:
        print_json(facts)
    else:
        rows = [(name, f"{part.ms:z7.1f} ms", part.basis) for name, part in found.parts.items()]
        rows.append(("total", f"{found.total_ms:z7.1f} ms", f"from R to the {chosen}'s earliest pulse"))
        if delay_ms is not None and not shortfall:
            rows.append(("wait", f"{figures['wait_ms']:7.1f} ms", f"to make {delay_ms:g} ms from R"))
        print_table(rows)
        if "applied" in facts:
            say(f"Applied: {changes_text(facts['applied'])}")
    if flag:
        warn(f"warning: {flag}; measure the delay again")
    if refused:
        raise SettingsError(shortfall)
    if shortfall:
        warn(
            f"warning: {delay_ms:g} ms from R is before the {chosen}'s own pulse, so the pulses are predicted"
        )


def list_(
    target: Target,
    everything: Annotated[
        bool, typer.Option("--all", help="Also the results of patients who have ended.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """List the saved results, with those in force and those that do not fit this box."""
    box, store = target.known(), ResultStore()
    used = {result.id for result in results.in_force(store.applied(box))} if box else set()
    saved = store.all(lambda text: warn(f"warning: {text}"))
    flagged = [(result, results.flags(result, box) if box else []) for result in saved]
    flagged = [
        (result, found) for result, found in flagged if everything or results.OTHER_PATIENT not in found
    ]
    if as_json:
        print_json(
            {"results": [r.facts() | {"in_force": r.id in used, "flags": found} for r, found in flagged]}
        )
        return
    if not flagged:
        say(f"There are no results in {store.folder}.")
        return
    rows = []
    for result, found in flagged:
        keys = [key for key in result.values if key.endswith("latency_ms") or key == "delay_ms"]
        value = ", ".join(f"{key} {_shown(result.values[key])}" for key in keys or list(result.values)[:1])
        state = "; ".join(["in force"] * (result.id in used) + ["estimate"] * result.estimate + found)
        origin = result.id, result.date[:16].replace("T", " "), result.board or "-"
        rows.append((*origin, result.scope, result.title, result.method, value, state))
    print_table([("ID", "DATE", "BOARD", "OF", "KIND", "METHOD", "VALUE", "STATE"), *rows])
    if box is None:
        warn(
            "note: no engine is running, so nothing is marked as in force or flagged; --board names a profile"
        )


def compare(first: Number, second: Number, as_json: JsonOption = False) -> None:
    """Set two results side by side."""
    one, other = ResultStore().get(first), ResultStore().get(second)
    if one.title != other.title:
        raise SettingsError(
            f"result {first} is a {one.title} and {second} a {other.title}; give two of one kind"
        )
    change = {
        key: round(other.values[key] - value, 3) for key, value in one.values.items() if key in other.values
    }
    found = results.differences(one, other)
    if as_json:
        print_json({"first": one.facts(), "second": other.facts(), "change": change, "flags": found})
        return
    rows: list[tuple[object, ...]] = [(one.title, f"result {first}", f"result {second}", "change")]
    rows += [
        (name, getattr(one, name) or "-", getattr(other, name) or "-", "")
        for name in ("date", "board", "method")
    ]
    rows += [
        (key, one.values.get(key, "-"), other.values.get(key, "-"), change.get(key, ""))
        for key in one.values | other.values
    ]
    print_table(rows)
    say(*(f"Flagged: {flag}" for flag in found))


def apply(
    number: Number,
    force: Annotated[bool, typer.Option("--force", help="Apply it although it is flagged.")] = False,
    socket: SocketOption = None,
    as_json: JsonOption = False,
) -> None:
    """Apply a saved result to the running engine."""
    store = ResultStore()
    result = store.get(number)
    with Target(socket=socket).engine() as box:
        changed = budgets.apply(result, store, box, force)
    if as_json:
        print_json({"id": number, "applied": changed})
    else:
        say(f"Applied result {number}, {result.title}: {changes_text(changed)}")


def rollback(socket: SocketOption = None, as_json: JsonOption = False) -> None:
    """Take back the result that was applied last."""
    with Target(socket=socket).engine() as box:
        result, changed = budgets.roll_back(ResultStore(), box)
    if as_json:
        print_json({"id": result.id, "restored": changed})
    else:
        say(f"Rolled back result {result.id}, {result.title}: {changes_text(changed)}")


calibrate = command_group(
    "Measure the delays of the box and of a patient, and apply them.",
    *(delay, loopback, tube, response, budget, list_, compare, apply, rollback),
)
