"""What the keys ask of the engine. Whatever would stop or shift the pulses is asked about first."""

from collections.abc import Callable, Mapping
from typing import Any

from edge.channels import BEAT_SOURCES
from edge.console.cleaning import BASELINE_S
from edge.console.model import ConsoleModel
from edge.console.prompts import Choice, Confirm, Entry, Prompt
from edge.engine.settings import parse_assignments
from edge.errors import PadgateError
from edge.messages import Arm, Disarm, Mark, NewPatient, Record, Relearn, Request, Set, Status
from edge.sensors import SENSORS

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


class Commands:
    """Each method is a key's action, and returns the question to ask, if there is one."""

    def __init__(self, model: ConsoleModel, send: Callable[[Request], None]) -> None:
        self._model, self._send = model, send
        self._outside = False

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
        return self._confirm(question, warning, NewPatient())

    def record(self, status: Status) -> Prompt | None:
        if status.recording:
            return self._confirm(f"Stop recording to {status.recording}?", "", Record(False))
        self._send(Record(True))
        return None

    def marker(self, status: Status) -> Prompt:
        warning = "" if status.recording else "Nothing is being recorded, so the marker will not be kept."
        question = "Marker: add a few words if you like, but no patient's name."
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

    def follow(self) -> None:
        """A simulated patient goes back into the bore when the baseline has ended."""
        if self._outside and self._model.cleaning.baseline_left_s is None:
            self._outside = False
            self._set({"virtual.drill": "none"})

    def drill(self, status: Status) -> Prompt:
        if not status.virtual:
            raise PadgateError("faults are drilled in `padgate demo` only")
        now = (status.settings["virtual"] or {}).get("drill", "none")
        first = "movement" if now == "none" else "none"
        return Choice(
            "Practise which fault?", "", DRILLS, first, lambda name: self._set({"virtual.drill": name})
        )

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


def _mid_scan(status: Status) -> str:
    return "The box is armed: a change moves the pulses of a running scan." if status.armed else ""
