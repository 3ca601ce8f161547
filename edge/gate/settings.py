"""The [gate] table, and its presets: one set of keys for each kind of scan."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from edge import schema
from edge.channels import BeatSource, SourceName

MIN_HIGH_MS = MIN_LOW_MS = 10.0  # what a Siemens external trigger input asks for
OffsetMs = Annotated[float, Meta(ge=-100, le=1500)]
SpreadMs = Annotated[float, Meta(ge=0, le=1000)]
Preset = Literal["none", "cine", "inversion-recovery", "free-breathing"]
# The last two are cardiac triggering inside that part of the breath.
Mode = Literal["cardiac", "respiratory", "end-expiration", "end-inspiration"]
Predict = Literal["off", "next-r", "fraction"]

# No preset predicts. A steady pulse on the real beat gives a sharper image than one that is aimed at R.
_CHANGES: dict[str, dict[str, Any]] = {
    "none": {},
    "cine": {"reject": True},
    # The magnetisation must recover for the same time before each inversion.
    "inversion-recovery": {"reject": True, "every": 2},
    "free-breathing": {"reject": True, "mode": "end-expiration"},
}
# Every preset sets all of these, so that choosing one leaves nothing of the one before.
_PLAIN = {
    "mode": "cardiac",
    "every": 1,
    "reject": False,
    "predict": "off",
    "delay_from": "beat",
    "if_late": "silent",
}
PRESETS = {name: _PLAIN | changes for name, changes in _CHANGES.items()}


def expand_preset(values: Mapping[str, Any]) -> dict[str, Any]:
    """Keys of [gate] as a user gave them, with the named preset's values filled in beneath them.

    An unknown preset is left as it is, for the schema to refuse by name.
    """
    given = {str(key).strip().lower(): value for key, value in values.items()}
    preset = PRESETS.get(str(given.get("preset", "")).strip().lower(), {})
    return {key: value for key, value in preset.items() if key not in given} | dict(values)


def expand_dotted(values: Mapping[str, Any]) -> dict[str, Any]:
    """`expand_preset` for dotted keys such as `gate.preset`. Those of other tables pass through."""
    parts = {key: key.strip().lower().partition(".") for key in values}
    given = {leaf: values[key] for key, (table, _, leaf) in parts.items() if table == "gate"}
    filled = {f"gate.{key}": value for key, value in expand_preset(given).items() if key not in given}
    return filled | dict(values)


class _Expanded(schema.Checked):
    def __call__(cls, *values: Any, **named: Any) -> Any:
        return super().__call__(**expand_preset(cls.by_name(values, named)))


class GateSettings(Struct, frozen=True, forbid_unknown_fields=True, metaclass=_Expanded):
    """A call checks its values and fills in the preset, as a profile's table does."""

    armed: bool = False
    source: SourceName = "pad"
    delay_ms: Annotated[float, Meta(ge=0, le=2000)] = 0.0
    width_ms: Annotated[float, Meta(ge=MIN_HIGH_MS, le=500)] = 20.0
    polarity: Literal["high", "low"] = "high"  # the level of a pulse
    holdoff_ms: Annotated[float, Meta(ge=0, le=60_000)] = 0.0  # least time from one pulse to the next
    every: Annotated[int, Meta(ge=1, le=100)] = 1  # pulse on every Nth beat
    delay_from: Literal["beat", "r"] = "beat"  # `r` takes the source's offset off the delay
    # Calibrated lags from the R wave to each source's zero-delay edge. The ECG's belongs to the box;
    # the other two belong to one patient, and end with that patient.
    ecg_offset_ms: OffsetMs | None = None
    pad_offset_ms: OffsetMs | None = None
    ppg_offset_ms: OffsetMs | None = None

    preset: Preset = "none"  # a label for the keys that it has set
    mode: Mode = "cardiac"
    breath_source: Literal["auto", "pad", "resp"] = "auto"  # `auto`: the resp channel if there is one
    breath_polarity: Literal["auto", "rising", "falling"] = "auto"  # the signal on breathing in
    breath_window_percent: Annotated[float, Meta(ge=10, le=60)] = 30.0  # of the breath's depth
    pad_highpass_hz: Annotated[float, Meta(ge=0, le=100)] = 0.3  # the card's corner, undone for breathing
    reject: bool = False  # withhold beats whose interval lies outside the window
    reject_window_percent: Annotated[float, Meta(ge=5, le=50)] = 20.0  # either side of the usual interval
    predict: Predict = "off"
    predict_fraction: Annotated[float, Meta(ge=0.1, le=1)] = 0.75  # of the interval from R to R
    if_late: Literal["silent", "predict"] = "silent"  # when the source lags by more than the delay
    # How far either side of its offset a source's beats may lie, and which offsets are not this patient's.
    ecg_spread_ms: SpreadMs | None = None
    pad_spread_ms: SpreadMs | None = None
    ppg_spread_ms: SpreadMs | None = None
    estimated: tuple[BeatSource, ...] = ()
    # The number of frames in the scanner's cine, from which the box tells how far to rotate it.
    cine_frames: Annotated[int, Meta(ge=2, le=500)] = 25

    @property
    def counts_from_r(self) -> bool:
        return self.delay_from == "r" or self.predict != "off"

    def offset_ms(self, source: str) -> float | None:
        return getattr(self, f"{source}_offset_ms", None)
