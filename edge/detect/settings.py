"""The [detect] table. Its names are kept for good, so that results can be compared."""

from typing import Literal

from msgspec import Struct


class DetectSettings(Struct, frozen=True, forbid_unknown_fields=True):
    pad: Literal["template", "martinek"] = "template"
    ecg: Literal["upstroke", "pan-tompkins", "kurtosis"] = "upstroke"
    ppg: Literal["upslope"] = "upslope"
    canceller: Literal["kalman", "nlms", "lms", "off"] = "kalman"
