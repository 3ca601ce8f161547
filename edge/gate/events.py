"""What the gate reports."""

from typing import Literal

from msgspec import Struct

from edge.conditions import Condition

Label = Literal["normal", "premature", "post-pause"]
Basis = Literal["calibrated", "measured", "estimated", "unknown"]

# Why a beat was withheld, in the operator's words.
REASONS = {
    "disarmed": "the box is disarmed",
    "learning": "the source is still learning the beat",
    "noisy": "the signal is too noisy",
    "flat": "the signal is flat",
    "clipped": "the signal is clipped",
    "stale": "samples are missing",
    "unsure": "the beat's own evidence is too weak",
    "holdoff": "too soon after the last pulse",
    "every": "not the Nth beat",
    "late": "the pulse would have been late",
    "breath": "outside the breathing window",
    "no-breath": "there is no usable breathing signal",
    "arrhythmia": "the interval lies outside the window",
    "lag": "the source lags by more than the delay",
    "phase": "the cardiac phase is not known",
    "unmatched": "the source's lag behind the first one is not known",
    "irregular": "the rhythm is too irregular to predict",
    "overtaken": "the next beat came before the predicted time",
    "duplicate": "this heartbeat has had its pulse",
    "changed": "the settings changed while the pulse waited",
}


class Trigger(Struct, frozen=True):
    """The fate of one beat: a pulse, or the reason for none. In respiratory mode, of one breath."""

    source: str  # `breath` in respiratory mode
    beat_s: float
    decided_s: float
    pulse_s: float  # when the line goes active, or would have
    reason: str = ""  # a key of REASONS; empty when the pulse is sent
    label: Label = "normal"
    quality: float = 0.0
    wave: int = 0
    edge_s: float | None = None  # live only: when the line did go active
    predicted: bool = False  # aimed ahead from this beat, by the expected length of the next interval


class SourcePhase(Struct, frozen=True):
    """How far a source's pulse at zero delay lies behind the R wave, for this patient."""

    basis: Basis = "unknown"  # measured: by the box itself, behind the ECG
    offset_ms: float | None = None
    spread_ms: float | None = None  # either side; None where an offset was set by hand
    fiducial: int = 0  # rises when the fiducial or the patient may have changed, which ends a calibration
    progress: float | None = None  # 0 to 1, while it is being measured


class GateStatus(Struct, frozen=True):
    """The gate's view of the patient now."""

    source: str  # the one in use, also under `auto`
    heart_rate_bpm: float | None = None
    beats: int = 0
    pulses: int = 0
    withheld: dict[str, int] = {}  # by reason
    missed: int = 0  # beats that the intervals suggest were never found
    intervals_s: tuple[float, ...] = ()  # the last 23 s
    rhythm: str | None = None  # regular, af or pvc
    breath_rate_bpm: float | None = None
    breath_hold: bool = False
    efficiency: float | None = None  # the share of recent beats that gave a pulse
    offsets_ms: dict[str, float] = {}  # each source's measured lag behind the earliest
    agreement: dict[str, float] = {}  # share of the active source's beats that each other one saw
    prediction_error_ms: float | None = None
    warnings: dict[str, str] = {}  # by a stable key: the cause and the fix in one line
    phases: dict[str, SourcePhase] = {}
    phase_known: bool = True  # the source in use can be aimed with; if not, its beats are withheld
    pulse_ms: float | None = None  # from R to the pulse, on the basis of the source in use
    pulse_spread_ms: float | None = None  # either side, a prediction's error included
    found: float | None = None  # the share of the beats due in the last 20 s that were found and trusted
    caution: str = ""  # why this is no time to scan, whether armed or not; empty when it is a good time
    conditions: tuple[Condition, ...] = ()  # all that the verdict is made from
    withheld_armed: dict[str, int] = {}  # those of `withheld` that came since the box was last armed
    rotation_frames: int | None = None  # under the preset `cine`: the frames that lie between R and the pulse

    @property
    def phase(self) -> SourcePhase:
        return self.phases.get(self.source, SourcePhase())
