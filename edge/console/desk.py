"""What each key does. The operator is asked first if an action would stop or shift the pulses."""

import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from rich.style import Style

from edge.calibrate.budget import presets_of
from edge.channels import BEAT_SOURCES
from edge.console import palette
from edge.console.glyphs import Glyphs
from edge.console.history import BASELINE_S
from edge.console.keys import ACTIONS
from edge.console.model import ConsoleModel, Link
from edge.console.prompts import Choice, Confirm, Entry, Prompt
from edge.console.scope import Scope
from edge.console.text import sentence
from edge.engine.settings import parse_assignments
from edge.errors import PadgateError
from edge.messages import (
    STUDY_CODE,
    Acknowledge,
    Arm,
    Disarm,
    Mark,
    NewPatient,
    Record,
    Relearn,
    Reply,
    Request,
    Set,
    Status,
)
from edge.sensors import SENSORS

Page = Literal["traces", "stats", "events", "help"]
_NOTICE_S = 10.0
_SCROLL_ROWS = 4
SOURCES = {
    **{name: SENSORS[name].check for name in BEAT_SOURCES},
    "auto": "the best of them, changing over if one fails",
}
MODES = {
    "cardiac": "a pulse on each heartbeat",
    "respiratory": "a pulse on each breath",
    "end-expiration": "heartbeats, only after breathing out",
    "end-inspiration": "heartbeats, only after breathing in",
}
PRESETS = {
    "none": "every beat, plainly",
    "cine": "a steady pulse on each beat; odd beats withheld",
    "inversion-recovery": "as cine, on every second beat",
    "free-breathing": "after breathing out; odd beats withheld",
}
DRILLS = {
    "none": "all is well again",
    "movement": "the patient moves",
    "tube-off": "the pad's tube comes off",
    "lead-off": "an ECG lead comes off, and swings",
}
_OUTSIDE = "outside-bore"
_LEAVING_S = 1.5  # the virtual board draws its signals this far ahead, at the most
Tools = dict[str, tuple[str, list[str]]]  # by name: what it does, and the command's arguments
_BEATS = 24  # a calibration needs so many beats, counting a few that it leaves out
LISTEN_S = 45  # a calibration listens no longer; this covers twenty beats at 30 a minute
_OVERHEAD_S = 5.0  # the command takes this long to start, and to work out its result


@dataclass
class BackgroundCommand:
    """A command that runs behind the traces."""

    arguments: list[str]
    doing: str
    done: str
    seconds: float
    begun_at: float = field(default_factory=time.monotonic)


class Desk:
    """Holds the page in view and the open question, and turns keys into requests."""

    def __init__(
        self,
        model: ConsoleModel,
        link: Link,
        glyphs: Glyphs,
        run_tool: Callable[[list[str]], None],
        run_job: Callable[[BackgroundCommand], None],
        leave: Callable[[], None],
    ) -> None:
        self.page: Page = "traces"
        self.first_row = 0
        self.touches = 0  # counts keys, so that the screen knows when to redraw
        self.prompt: Prompt | None = None
        self.job: BackgroundCommand | None = None
        self._run_job = run_job
        self.scope = Scope(glyphs)
        self.alarms_fit = True  # the layout sets this when it draws them
        self._model, self._link, self._run_tool, self._leave = model, link, run_tool, leave
        self._outside = False  # a simulated patient has been taken out of the bore
        self._notice = ("", palette.TEXT)
        self._notice_until = 0.0
        self._epoch = model.epoch

    @property
    def notice(self) -> tuple[str, Style] | None:
        """What the console says in answer to the last key. The next key clears it."""
        return self._notice if time.monotonic() < self._notice_until else None

    def tell(self, words: str, style: Style = palette.CHOSEN) -> None:
        self._notice, self._notice_until = (words, style), time.monotonic() + _NOTICE_S

    def follow(self) -> None:
        """Called for each frame. A question or a frozen trace ends when the engine or the patient changes."""
        self._model.advance()
        if self._outside and self._model.cleaning.baseline_left_s is None:
            self._outside = False
            self._set({"virtual.drill": "none"})  # the baseline has ended, so the patient goes back in
        if self._epoch != self._model.epoch:
            self._epoch, self.prompt = self._model.epoch, None
            self.scope.freeze(None)

    def press(self, key: str) -> None:
        """Take a character, or the name of a key that has none."""
        self.touches += 1
        self._notice_until = 0.0
        try:
            if self.prompt is None:
                self._act(ACTIONS.get(key.lower(), ""))
            elif key in ("escape", "ctrl+c"):
                self.prompt = None
            elif answer := self.prompt.press(key):
                self.prompt = None  # also if the answer is refused
                self.prompt = answer()
        except PadgateError as error:
            self._refused(str(error))

    def paste(self, text: str) -> None:
        """Pasted text is never taken for commands."""
        self.touches += 1
        if isinstance(self.prompt, Entry):
            self.prompt.paste(text)

    def _act(self, action: str) -> None:
        status = self._model.status
        match action:
            case "stats" | "events" | "help":
                self._open("traces" if self.page == action else action)
            case "up" | "down":
                self.first_row += _SCROLL_ROWS if action == "down" else -_SCROLL_ROWS
            case "back" | "freeze" | "view" | "zoom_in" | "zoom_out" | "left" | "right":
                self._look(action)
            case "acknowledge":
                self._acknowledge()
            case "bench":
                self.prompt = self.bench(status)
            case "leave":
                self._leave()
            case "" | "palette":
                pass
            case _ if status is None:
                self._refused("there is no engine to ask")
            case _:
                self.prompt = getattr(self, action)(status)

    def _start(self, job: BackgroundCommand) -> None:
        self.job = job
        self._run_job(job)

    def finish(self, failure: str) -> None:
        """Tell the operator how the command in the background has ended."""
        job, self.job = self.job, None
        if failure:
            self._refused(failure)
        elif job:
            self.tell(job.done)

    def _open(self, page: Page) -> None:
        self.page, self.first_row = page, 0

    def _look(self, action: str) -> None:
        scope, history = self.scope, self._model.history
        self._open("traces")
        match action:
            case "back":
                scope.freeze(None)
            case "freeze":
                scope.freeze(None if scope.frozen else history)
            case "view":
                scope.next_view(history)
            case "zoom_in" | "zoom_out":
                scope.zoom(1 if action == "zoom_in" else -1)
            case _:
                scope.pan(1 if action == "right" else -1)

    def _acknowledge(self) -> None:
        """An alarm that did not fit on the screen has not been seen, so show them all first."""
        if not self.alarms_fit and self.page != "events":
            self._open("events")
            return
        self._model.acknowledge()
        if self._model.alarms:
            self._send(Acknowledge())

    # The actions that follow concern the engine. Each returns the question to ask, if there is one.

    def arm(self, status: Status) -> Prompt | None:
        if status.armed:
            return self._confirm("Disarm?", "The scanner will get no more pulses.", Disarm())
        self._send(Arm())
        return None

    def source(self, status: Status) -> Prompt:
        fitted = {name: text for name, text in SOURCES.items() if name in (*status.sources, "auto")}
        return self._choose(status, "source", "Trigger from which sensor?", fitted)

    def mode(self, status: Status) -> Prompt:
        return self._choose(status, "mode", "Trigger on what?", MODES)

    def preset(self, status: Status) -> Prompt:
        return self._choose(status, "preset", "Set up for which kind of scan?", PRESETS)

    def delay(self, status: Status) -> Prompt:
        gate = status.settings["gate"]
        origin = "the R wave" if gate["delay_from"] == "r" or gate["predict"] != "off" else "the beat"
        question = f"Delay from {origin} to the pulse, in ms? It is {gate['delay_ms']:g} now."
        return Entry(question, _mid_scan(status), self._set_delay)

    def setting(self, status: Status) -> Prompt:
        question = "Which setting? Write key=value, such as every=2 or reject=on."
        return Entry(question, _mid_scan(status), self._set_any)

    def relearn(self, status: Status) -> Prompt:
        warning = "The pulses stop until it is learned." if status.armed else ""
        return self._confirm("Learn the heartbeat again?", warning, Relearn())

    def new_patient(self, status: Status) -> Prompt:
        question = "New patient? The learned beat, the counts and this patient's calibration are forgotten."
        if (preset := status.settings["gate"]["preset"]) != "none":
            question += f" The preset {preset} stays; p changes it."
        warning = "The box disarms: the scanner will get no more pulses." if status.armed else ""
        if status.recording:
            question += " The recording goes on in a new file."
        code = Entry(
            "Study code for the recording's name? Give no name or other personal data.", warning, self._study
        )
        return Confirm(
            question, warning, lambda: self._send(NewPatient()), ("s", "yes, with a study code", lambda: code)
        )

    def _study(self, code: str) -> None:
        if not re.search(STUDY_CODE, code):
            raise PadgateError("a study code has up to 32 letters, digits, - and _; press n again")
        self._send(NewPatient(code))

    def record(self, status: Status) -> Prompt | None:
        if status.recording:
            return self._confirm(f"Stop recording to {status.recording}?", "", Record(False))
        self._send(Record(True))
        return None

    def marker(self, status: Status) -> Prompt:
        warning = "" if status.recording else "Nothing is being recorded, so the marker will not be kept."
        question = "Marker: add a few words, but no patient's name. The words start and stop mark a scan."
        return Entry(question, warning, lambda text: self._send(Mark(text)))

    def outside(self, status: Status) -> Prompt:
        cleaning = self._model.cleaning
        ecg = next((stream for stream in status.streams if stream.channels[0] == "ecg"), None)
        if ecg is None:
            raise PadgateError("this board has no ECG to clean")
        if cleaning.baseline_left_s is not None:
            return Confirm("End the ECG baseline now?", "", cleaning.finish)
        question = f"Is the patient outside the bore, and will stay there for {BASELINE_S:.0f} s?"
        warning = "This replaces the ECG baseline that you took before." if cleaning.started else ""
        simulated = bool((status.settings["virtual"] or {}).get("field_t"))
        if simulated:
            question = f"Take the simulated patient out of the bore for {BASELINE_S:.0f} s?"

        def begin() -> None:
            cleaning.begin(
                ecg.rate_hz, len(ecg.channels), self._model.history.now_s + _LEAVING_S if simulated else 0.0
            )
            if simulated:
                self._outside = True
                self._set({"virtual.drill": _OUTSIDE})

        return Confirm(question, warning, begin)

    def drill(self, status: Status) -> Prompt:
        if not status.virtual:
            raise PadgateError("faults are drilled in `padgate demo` only")
        now = (status.settings["virtual"] or {}).get("drill", "none")
        first = "movement" if now == "none" else "none"
        return Choice(
            "Practise which fault?", "", DRILLS, first, lambda name: self._set({"virtual.drill": name})
        )

    def calibrate(self, status: Status) -> Prompt | None:
        """Measure the offset of the source in use against the ECG; without one, offer an estimate."""
        if self.job:
            raise PadgateError("a calibration is running already")
        source, socket = status.gate.source, self._link.path
        if source not in status.sources:
            raise PadgateError("this board has no source of beats to calibrate")
        label, ecg = SENSORS[source].label, status.sources.get("ecg")
        words = ["calibrate", "delay", "--source", source, "--apply", "--yes", "--socket", str(socket)]
        warning = "The box is armed: the result may move the pulses of a running scan." * status.armed

        def measure() -> None:
            doing, done = f"Calibrating the {label}: keep the patient still", f"The {label} is calibrated."
            beats_due = max(0, _BEATS - len(status.gate.intervals_s))
            wait_s = _OVERHEAD_S + beats_due * 60 / (status.gate.heart_rate_bpm or 60)
            self._start(
                BackgroundCommand([*words, "--quick", "--seconds", str(LISTEN_S)], doing, done, wait_s)
            )

        def estimate(name: str) -> None:
            done = f"The {label}'s offset is now an estimate."
            self._start(
                BackgroundCommand([*words, "--preset", name], "Applying the estimate", done, _OVERHEAD_S)
            )

        if ecg is None or ecg.state != "locked":
            if status.gate.phase.basis == "measured":
                raise PadgateError(f"the {label}'s offset is measured already, and holds without the ECG")
            options = {
                name: "{ci_low_ms:.0f} to {ci_high_ms:.0f} ms after R".format(**preset.figures())
                for name, preset in presets_of(source).items()
            }
            question = f"No ECG is on to measure the {label}'s offset. Use a typical one, as an estimate?"
            return Choice(question, warning, options, SENSORS[source].preset, estimate)
        if status.armed:
            return Confirm(f"Calibrate the {label} against the ECG?", warning, measure)
        measure()
        return None

    def bench(self, status: Status | None) -> Prompt:
        tools, question = (
            hardware_tools(status, self._link.path),
            "Test the hardware, or time its own delays, how?",
        )
        warning = "The box is armed. Alarms are hidden meanwhile; a result may move the pulses."
        options = {name: purpose for name, (purpose, _) in tools.items()}
        armed = bool(status and status.armed)
        return Choice(question, warning * armed, options, "", lambda name: self._run_tool(tools[name][1]))

    def _confirm(self, question: str, warning: str, request: Request) -> Prompt:
        return Confirm(question, warning, lambda: self._send(request))

    def _choose(self, status: Status, key: str, question: str, options: Mapping[str, str]) -> Prompt:
        now = status.settings["gate"][key]
        return Choice(
            question, _mid_scan(status), options, now, lambda name: self._set({f"gate.{key}": name})
        )

    def _set_delay(self, text: str) -> None:
        if text:
            self._set({"gate.delay_ms": text.lower().removesuffix("ms").strip()})

    def _set_any(self, text: str) -> None:
        if text:
            self._set(parse_assignments([text]))

    def _set(self, values: dict[str, Any]) -> None:
        self._send(Set(values))

    def _send(self, request: Request) -> None:
        def answered(reply: Reply) -> None:
            if reply.error:
                self._refused(reply.error)
            elif isinstance(request, Record | NewPatient) and reply.status and reply.status.recording:
                self.tell(f"Recording to {reply.status.recording}")

        self._link.send(request, answered)

    def _refused(self, cause: str) -> None:
        self.tell(sentence(f"not done: {cause}"), palette.BAD)


def _mid_scan(status: Status) -> str:
    return "The box is armed: a change moves the pulses of a running scan." if status.armed else ""


def hardware_tools(status: Status | None, socket: Path) -> Tools:
    here = ["--socket", str(socket)]
    source = status.gate.source if status else "pad"
    quick = ["bench", "run", "quick"]
    return {
        "budget": ("where the delay comes from", ["calibrate", "budget", *here]),
        "list": ("the saved calibrations", ["calibrate", "list", *here]),
        "rollback": ("go back to the calibration before", ["calibrate", "rollback", *here]),
        "loopback": (
            "the box's own latency, with a cable; disarm first",
            ["calibrate", "loopback", "--apply", *here],
        ),
        "response": (
            "the sound card's low corner; disarm first",
            ["calibrate", "response", "--apply", *here],
        ),
        "watch": (
            f"read out a generator on the {source} input; disarm first",
            ["bench", "watch", "--input", source, *here],
        ),
        "virtual": ("rehearse the quick plan on a virtual board", [*quick, "--via", "virtual"]),
        "cable": ("the quick plan through a loopback cable; disarm first", [*quick, "--via", "cable", *here]),
        "generator": (
            "the quick plan with your generator; disarm first",
            [*quick, "--via", "generator", *here],
        ),
    }
