"""The socket's messages: one JSON object a line, each with `type` and the version `v`.

Every request gets one Reply, in order. A subscriber also gets the topics that it asked for.
"""

from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct, json
from msgspec.structs import asdict

from edge.conditions import State, Verdict
from edge.detect.events import Beat, Health
from edge.dsp.types import Floats
from edge.gate.events import GateStatus, Trigger
from edge.sensors import SENSORS

VERSION = 1
MAX_REQUEST_BYTES = 8192
MAX_MESSAGE_BYTES = 2**20
HISTORY_S = 20.0
Topic = Literal["status", "samples", "traces", "events"]
EventKind = Literal[
    "marker", "sync", "settings", "relearn", "new_patient", "alarm", "recovered", "verdict", "scan"
]
Text = Annotated[str, Meta(max_length=200)]
STUDY_CODE = r"\A(?:[A-Za-z0-9][A-Za-z0-9_-]{0,31})?\Z"  # it becomes part of a file's name


class Message(Struct, kw_only=True, frozen=True, tag_field="type"):
    v: int = VERSION


class _Request(Message, kw_only=True, frozen=True, forbid_unknown_fields=True):
    pass


class GetStatus(_Request, frozen=True, tag="get_status"):
    """The reply carries the status."""


class Subscribe(_Request, frozen=True, tag="subscribe"):
    """Start with up to `history_s` of the past. The reply carries the status."""

    topics: tuple[Topic, ...] = ("status", "samples", "traces", "events")
    history_s: Annotated[float, Meta(ge=0, le=HISTORY_S)] = 0.0


class Set(_Request, frozen=True, tag="set"):
    """Change dotted keys of [gate] and [detect], all or none. The reply carries the new status."""

    values: dict[str, Any]


class Arm(_Request, frozen=True, tag="arm"):
    pass


class Disarm(_Request, frozen=True, tag="disarm"):
    pass


class Relearn(_Request, frozen=True, tag="relearn"):
    pass


class NewPatient(_Request, frozen=True, tag="new_patient"):
    """Disarm, and forget the learned beats, the counts and the patient's calibration.

    A recording goes on in a new file, whose name begins with the code `study`.
    """

    study: Annotated[str, Meta(pattern=STUDY_CODE)] = ""


class Mark(_Request, frozen=True, tag="mark"):
    text: Text = ""


class Record(_Request, frozen=True, tag="record"):
    on: bool


class Acknowledge(_Request, frozen=True, tag="acknowledge"):
    """The operator has seen the alarms; those that have ended go away."""


class TestPulses(_Request, frozen=True, tag="test_pulses"):
    """Pulses that follow no beat, for a loopback cable. Refused while armed; arming ends them."""

    __test__ = False  # not a test case, whatever pytest makes of the name
    count: Annotated[int, Meta(ge=0, le=100_000)]
    interval_ms: Annotated[float, Meta(ge=20, le=10_000)]


Request = (
    GetStatus
    | Subscribe
    | Set
    | Arm
    | Disarm
    | Relearn
    | NewPatient
    | Mark
    | Record
    | Acknowledge
    | TestPulses
)


class Alarm(Struct, frozen=True):
    """It stays until it has both ended and been seen."""

    key: str
    text: str  # the cause and the fix
    since_s: float
    active: bool = True
    seen: bool = False
    code: str = ""  # of its condition


class Spread(Struct, frozen=True):
    p50: float
    p99: float
    max: float


class StreamInfo(Struct, frozen=True):
    channels: tuple[str, ...]  # the first names the stream
    rate_hz: float
    latency_ms: float  # from a deciding sample to the earliest edge
    filter_delay_ms: float  # of the decimator before the timebase
    device: str
    unit: str  # "V" from the ADC; "FS", the share of full scale, from the sound card


class ScanVerdict(Struct, frozen=True):
    """Whether a scan's pulses were right, as judged with hindsight."""

    number: int  # counted from 1 for each patient
    start_s: float
    stop_s: float
    outcome: Literal["running", "good", "repeat", "unchecked"] = "running"
    reason: str = ""  # the outcome in words
    pulses: int = 0
    doubtful_s: tuple[float, ...] = ()  # the times of the doubtful ones
    missed: int = 0  # beats without a pulse, other than those that the settings leave out

    @property
    def text(self) -> str:
        if self.outcome == "running":
            return f"Scan {self.number} is running"
        return f"Scan {self.number}, {self.stop_s - self.start_s:.0f} s: {self.reason}"


class Status(Message, frozen=True, tag="status"):
    """Five times a second on the topic `status`."""

    time_s: float
    started: str  # the wall-clock time of the timebase's zero, ISO 8601; a label, never used for timing
    board: str
    virtual: bool
    state: State  # ready: locked, but disarmed
    armed: bool
    patient: str  # a random token that changes with each new patient
    gate: GateStatus
    sources: dict[str, Health]
    streams: tuple[StreamInfo, ...]
    settings: dict[str, Any]  # the whole profile as it stands
    alarms: tuple[Alarm, ...] = ()
    notes: tuple[str, ...] = ()  # standing limits, such as a mono card or no real-time priority
    edge_error_us: Spread | None = None  # of recent pulses, against their deadlines
    latency_ms: Spread | None = None  # deciding sample to edge, less all waiting that was asked for
    recording: str | None = None  # the file being written
    least_slack_ms: float | None = None  # of recent pulses
    step_us: Spread | None = None  # of the loop's longest indivisible step in each recent batch
    verdict: Verdict = Verdict()  # whether to scan
    study: str = ""  # the patient's study code
    last_scan: ScanVerdict | None = None  # the last of this patient's scans that has ended
    running_scan: int | None = None  # the number of the one that runs now

    def phase_words(self, plus_minus: str = "+/-") -> str:
        """Say where in the heartbeat the pulse falls, and how that is known."""
        gate, phase, delay_ms = self.gate, self.gate.phase, self.settings["gate"]["delay_ms"]
        if self.settings["gate"]["mode"] == "respiratory":
            return f"Pulse {delay_ms:g} ms after breathing out"
        if gate.pulse_ms is not None:
            at_ms, spread_ms = gate.pulse_ms, gate.pulse_spread_ms
            if phase.basis == "estimated":
                low_ms, high_ms = at_ms - (spread_ms or 0), at_ms + (spread_ms or 0)
                return f"Pulse estimated, {low_ms:z.0f} to {high_ms:z.0f} ms after R"
            within = "" if spread_ms is None else f" {plus_minus} {spread_ms:.0f}"
            words = f"Pulse at R {'-' if at_ms <= -0.5 else '+'} {abs(at_ms):.0f}{within} ms, {phase.basis}"
            if gate.rotation_frames is not None:
                words += f": rotate {gate.rotation_frames} of {self.settings['gate']['cine_frames']} frames"
            return words
        if phase.progress is not None:
            return f"Measuring the pulse's place against the ECG: {phase.progress:.0%}"
        if phase.basis != "unknown":
            return "No pulse can be aimed now"
        if gate.phase_known:
            return f"Pulse {delay_ms:g} ms after the {SENSORS[gate.source].label}'s beat; R is not known"
        return "The pulse's place after R is not known"


class Reply(Message, frozen=True, tag="reply"):
    error: str = ""
    status: Status | None = None


class Samples(Message, frozen=True, tag="samples"):
    """Rows of a raw stream (topic `samples`), or of a derived one such as `pad_clean` (`traces`).

    Raw rows are exactly what the pipeline took. A listener that fell behind sees `start_s` jump.
    """

    channels: tuple[str, ...]
    rate_hz: float
    start_s: float
    data: bytes  # little-endian float32, row by row; base64 in JSON

    def array(self) -> Floats:
        return np.frombuffer(self.data, "<f4").reshape(-1, len(self.channels)).astype(np.float64)


class BeatFound(Message, frozen=True, tag="beat"):
    """From any source, in use or not. This and what follows are the topic `events`."""

    beat: Beat


class Triggered(Message, frozen=True, tag="trigger"):
    """A pulse went out or was withheld. A test pulse has the source `test`."""

    trigger: Trigger
    slack_ms: float | None = None  # how long before its deadline the engine knew of the beat


class Event(Message, frozen=True, tag="event"):
    time_s: float
    kind: EventKind
    text: str = ""
    # For `settings`, the dotted keys that changed, with `gate.armed`. For `verdict` and `scan`, their fields.
    values: dict[str, Any] = {}
    rows: dict[str, int] = {}  # each stream's next row, if the event bears on the pipeline

    @property
    def details(self) -> str:
        """What happened, in words."""
        if self.kind == "verdict":
            return f"{self.values['word']}: {self.text}"
        values = {key: "not set" if value in (None, [], ()) else value for key, value in self.values.items()}
        return self.text or ", ".join(f"{key} = {value}" for key, value in values.items())


def verdict_event(verdict: Verdict, time_s: float) -> Event:
    values = asdict(verdict)
    return Event(time_s, "verdict", values.pop("text"), values)


Telemetry = Status | Samples | BeatFound | Triggered | Event


def encode(message: Message) -> bytes:
    return json.encode(message) + b"\n"
