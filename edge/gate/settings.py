"""The [gate] table."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

MIN_HIGH_MS = MIN_LOW_MS = 10.0  # what a Siemens external trigger input asks for
Offset = Annotated[float, Meta(ge=-100, le=1500)]


class GateSettings(Struct, frozen=True, forbid_unknown_fields=True):
    armed: bool = False
    source: Literal["pad", "ecg", "ppg", "auto"] = "pad"
    delay_ms: Annotated[float, Meta(ge=0, le=2000)] = 0.0
    width_ms: Annotated[float, Meta(ge=MIN_HIGH_MS, le=500)] = 20.0
    polarity: Literal["high", "low"] = "high"  # the level of a pulse
    holdoff_ms: Annotated[float, Meta(ge=0, le=60_000)] = 0.0  # least time from one pulse to the next
    every: Annotated[int, Meta(ge=1, le=100)] = 1  # pulse on every Nth beat
    delay_from: Literal["beat", "r"] = "beat"  # `r` takes the source's offset off the delay
    # Calibrated lags from the R wave to each source's zero-delay edge. The ECG's belongs to the box;
    # the other two belong to one patient, and end with that patient.
    ecg_offset_ms: Offset | None = None
    pad_offset_ms: Offset | None = None
    ppg_offset_ms: Offset | None = None
