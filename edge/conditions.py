"""The one answer to "can I scan?".

Each layer reports what it sees as a `Condition`. `RULES` gives each code its severity and its words, and
`verdict_of` picks the condition that matters most. Every display shows that verdict, and none makes its own.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from edge.sensors import SENSORS

State = Literal["learning", "ready", "triggering", "fault"]
Colour = Literal["green", "yellow", "grey", "blue", "red"]


class Condition(Struct, frozen=True):
    """Something that holds now, and that the operator may need to know."""

    code: str  # a key of RULES
    source: str = ""  # the sensor or the device that it concerns
    values: dict[str, Any] = {}  # for the placeholders in its words


class Verdict(Struct, frozen=True):
    """Whether to scan, and if not, why."""

    scan: bool = False  # true exactly when the colour is green
    code: str = "learning"  # of the condition that decided it
    word: str = "LEARNING"
    colour: Colour = "blue"
    text: str = ""  # the cause and the remedy


class Severity(NamedTuple):
    word: str
    colour: Colour
    armed: State = "triggering"  # the socket's `state` at this severity, while armed
    disarmed: State = "ready"


TESTING = Severity("TESTING", "yellow")
FAULT = Severity("FAULT", "red", "fault", "fault")
LEARNING = Severity("LEARNING", "blue", "learning", "learning")
WAITING = Severity("LEARNING", "blue", "learning")
SILENT = Severity("NO PULSES", "yellow", "fault")
POOR = Severity("POOR SIGNAL", "yellow")
CAUTION = Severity("CAUTION", "yellow")
READY = Severity("READY", "grey")
STARTING = Severity("ARMED", "blue")
GOOD = Severity("TRIGGERING", "green")
NOTE = Severity("NOTE", "green")  # it ranks below GOOD, and so never decides
SEVERITIES = (TESTING, FAULT, LEARNING, WAITING, SILENT, POOR, CAUTION, READY, STARTING, GOOD, NOTE)


class Rule(NamedTuple):
    severity: Severity
    text: str
    remedy: str = ""
    # After this long the condition becomes an alarm, which stays until it has ended and been seen.
    patience_s: float | None = None
    key: str = ""  # its name among the status's warnings and alarms, where that is not its code
    action: str = ""  # the operator's command that the remedy names, for a screen that has a key for it


def _signal(severity: Severity, text: str, remedy: str, patience_s: float, action: str = "") -> Rule:
    return Rule(severity, text, remedy, patience_s, "signal", action)


_ACCEPT = "disarm and arm again to accept the new phase"
_CANNOT = "the delay of {delay_ms:g} ms cannot be met, because the {label} lags by {least_ms} ms"
# Of two conditions with the same severity, the earlier one here decides.
RULES = {
    "bench": Rule(
        TESTING,
        "the bench mode is on, so any wave gives pulses",
        "scan no patient; a new patient ends it",
        action="new_patient",
    ),
    "test-pulses": Rule(TESTING, "test pulses go out, which follow no heartbeat", "scan no patient"),
    "line": Rule(FAULT, "{problem}", patience_s=0),  # a serial port that is lost or blocked
    # The source in use
    "unheard": _signal(FAULT, "the pad hears no heartbeat, only what pad_ref hears", "check {check}", 4),
    "unexplained": _signal(
        FAULT,
        "pad_ref does not explain the pad's noise",
        "keep the patient still, check the reference's microphone and tube, or relearn in a silent room",
        4,
        "relearn",
    ),
    "flat": _signal(FAULT, "the {label} signal is flat", "check {check}", 0.5),
    "clipped": _signal(FAULT, "the {label} signal is clipped", "lower its gain, and check {check}", 1),
    "stale": _signal(FAULT, "no samples come from the {label}", "check its converter and cable", 1),
    "noisy": _signal(
        FAULT, "the {label} signal is too noisy", "ask the patient to lie still, and check {check}", 4
    ),
    "rate": _signal(
        LEARNING,
        "the signal repeats about {bpm} times a minute, and only rates of {least} to {most} are followed",
        "if that is not the heart, look for a loose sensor",
        30,
    ),
    "machine": _signal(
        LEARNING,
        "the pad hears only a rhythm that keeps a machine's time, such as the cold head's",
        "check {check}; if the heart is paced, put an ECG or a PPG on to vouch for it",
        20,
    ),
    "qrs-lost": _signal(
        LEARNING,
        "the learnt QRS is not seen, because of a pause, a movement, or an ECG that has changed",
        "look at the patient, and then at the electrodes",
        30,
    ),
    "learning": _signal(
        LEARNING,
        "no heartbeat is known yet in the {label} signal",
        "keep the patient still, or check {check}",
        30,
    ),
    "measuring": Rule(WAITING, "the {label}'s lag behind the R wave is being measured", "wait a few beats"),
    "breath-learning": Rule(WAITING, "the breathing is not known yet", "let the patient breathe normally"),
    # The gate
    "no-offset": Rule(
        SILENT,
        "the delay counts from R, and the {label}'s offset from R is unknown",
        "put an ECG on, set {source}_offset_ms, or calibrate",
        0,
        "phase",
        "calibrate",
    ),
    "phase": Rule(SILENT, "the {label}'s phase may have moved", _ACCEPT, 0, action="arm"),
    "unmatched": Rule(
        SILENT,
        "the {label}'s lag behind the {other} is not known",
        "fix the {other}, or " + _ACCEPT,
        0,
        action="arm",
    ),
    "passed": Rule(
        SILENT, "the time aimed at has passed when the {label}'s beat comes", "aim later", 0, "delay", "delay"
    ),
    "slipped": Rule(
        SILENT, "the {label}'s beat now comes too late for the scan's phase", _ACCEPT, 0, "delay", "arm"
    ),
    "delay": Rule(SILENT, _CANNOT, "set if_late = predict, or raise the delay to that", 0, action="delay"),
    "irregular": Rule(
        SILENT,
        "the rhythm is too irregular to predict",
        "use a delay that needs no prediction",
        0,
        action="delay",
    ),
    "breath": Rule(SILENT, "there is no usable breathing signal", "check the belt or the pad", 0),
    "window": Rule(
        SILENT,
        "{beats} beats in a row missed the breathing window",
        "widen breath_window_percent",
        0,
        action="setting",
    ),
    "overdue": Rule(SILENT, "no pulse has gone out for {seconds:.0f} s, because {cause}", "check {check}"),
    "losing": Rule(POOR, "only {found:.0%} of the beats are found", "do not scan; check {check}"),
    "poor": Rule(POOR, "the {label} signal is poor", "do not scan; check {check}"),
    "contradicted": Rule(
        CAUTION,
        "the {other} sees other beats than the {label}, and agrees on {agreement:.0%} only",
        "look at both traces, and fix or take off the sensor that is wrong",
        4,
    ),
    "disputed": Rule(
        CAUTION,
        "the ECG puts the {label}'s offset at {found_ms:.0f} ms, not {held_ms:.0f}",
        "check the ECG's marks on the trace, or calibrate again",
        0,
        action="calibrate",
    ),
    "wave": Rule(
        CAUTION,
        "the ECG now triggers on another shape of QRS",
        "check its marks on the trace, then arm afresh",
        0,
        action="arm",
    ),
    "offset": Rule(
        CAUTION, "the {label}'s offset is an estimate, not this patient's", "put an ECG on to measure it"
    ),
    "unsteady": Rule(
        CAUTION,
        "the pulses lie up to {spread_ms:.0f} ms from their phase, which is over {bound_ms:g}",
        "keep the patient still, or choose another source",
        action="source",
    ),
    "short": Rule(CAUTION, _CANNOT + ", so pulses come late", "raise the delay to that", 0, "delay", "delay"),
    "starved": Rule(
        CAUTION,
        "rejection withheld {rejected} of the last {beats} beats",
        "widen reject_window_percent, or set reject = false",
        0,
        action="setting",
    ),
    "failover": Rule(
        CAUTION,
        "the {label} stands in at the same phase, because the {other} is {state}",
        "check its sensor",
        0,
    ),
    # The engine. What is over as soon as it has happened shows as an alarm only.
    "device": Rule(CAUTION, "{problem}", patience_s=0),
    "saving": Rule(CAUTION, "settings cannot be saved in {folder} ({cause})", "check the disk", 0),
    "late": Rule(
        CAUTION,
        "a pulse was dropped, {late_ms:.0f} ms late",
        "stop other programs, or run `padgate doctor`",
        0,
    ),
    "loop": Rule(CAUTION, "the loop {cause} and is learning again", "report this with the log", 0),
    "recording": Rule(CAUTION, "{problem}", patience_s=0),
    "judge": Rule(
        CAUTION, "the judge of the scans failed, so a scan may get no verdict", "report this with the log", 0
    ),
    "set-aside": Rule(
        CAUTION,
        "the saved changes were unusable ({cause}), so they were set aside as {name}, and the box started "
        "disarmed from its profile",
        "check the settings before you arm",
        0,
    ),
    "disarmed": Rule(READY, "no pulses are sent yet", "arm when the patient is ready", action="arm"),
    "starting": Rule(STARTING, "no pulse has gone out yet", "wait for green"),
    "good": Rule(GOOD, "pulses go to the scanner"),
    # Standing limits
    "anchor": Rule(
        NOTE,
        "the delay counts from the {other}'s beat, which was first",
        "set delay_from = r",
        action="setting",
    ),
    "predicted": Rule(
        NOTE, _CANNOT + ", so pulses are predicted", "a delay of {least_ms} ms needs no prediction"
    ),
    "fallback": Rule(
        NOTE, "no other source could meet this delay", "set if_late = predict, or raise it", action="delay"
    ),
    "modulation": Rule(
        NOTE, "breathing comes from the size of the beats, which is rough", "a belt is better"
    ),
    "polarity": Rule(
        NOTE,
        "the pad does not show which way is in",
        "check the trace, and set breath_polarity",
        action="setting",
    ),
    "tips": Rule(NOTE, "the wave's tips are clipped: lower the gain"),
    "uncancelled": Rule(NOTE, "{cause}: scanner noise is not cancelled"),
    "one-lead": Rule(NOTE, "{cause}: one lead is in use"),
}
_RANKS = {code: (SEVERITIES.index(rule.severity), n) for n, (code, rule) in enumerate(RULES.items())}


def message(condition: Condition) -> str:
    """The cause and the remedy, in one line."""
    rule, sensor = RULES[condition.code], SENSORS.get(condition.source)
    label, check = (sensor.label, sensor.check) if sensor else (condition.source, "the sensor")
    words = f"{rule.text}; {rule.remedy}" if rule.remedy else rule.text
    return words.format(source=condition.source, label=label, check=check, **condition.values)


def key_of(condition: Condition) -> str:
    """Its name among the status's warnings and alarms. Each device has its own."""
    return condition.source if condition.code == "device" else RULES[condition.code].key or condition.code


def worst(conditions: Iterable[Condition]) -> Condition:
    return min((*conditions, Condition("good")), key=lambda condition: _RANKS[condition.code])


def verdict_of(conditions: Iterable[Condition]) -> Verdict:
    deciding = worst(conditions)
    severity = RULES[deciding.code].severity
    return Verdict(severity == GOOD, deciding.code, severity.word, severity.colour, message(deciding))


def state_of(conditions: Iterable[Condition], armed: bool) -> State:
    """The socket's `state`. A bench test waits on it, so it looks past the fact that a test is running."""
    severity = RULES[worst(it for it in conditions if RULES[it.code].severity != TESTING).code].severity
    return severity.armed if armed else severity.disarmed


def caution_of(conditions: Iterable[Condition]) -> str:
    """Why this is no time to scan, apart from the operator's consent; empty when it is a good time."""
    verdict = verdict_of(it for it in conditions if it.code != "disarmed")
    return "" if verdict.scan else verdict.text
