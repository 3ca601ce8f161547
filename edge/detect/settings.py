"""The [detect] table. Its names are kept for good, so that results can be compared."""

from pkgutil import resolve_name
from typing import Literal

from msgspec import Struct

from edge.detect.detector import Detector
from edge.detect.generator import GeneratorDetector
from edge.schema import Checked
from edge.sensors import SENSORS


class DetectSettings(Struct, frozen=True, forbid_unknown_fields=True, metaclass=Checked):
    pad: Literal["template", "martinek"] = "template"
    ecg: Literal["upstroke", "pan-tompkins", "kurtosis"] = "upstroke"
    ppg: Literal["upslope"] = "upslope"
    canceller: Literal["kalman", "nlms", "lms", "off"] = "kalman"
    generator: bool = False  # the bench mode: pulse on a signal generator's plain wave; never saved

    def detector(self, source: str) -> type[Detector]:
        """Import only the chosen detector. A source that has no key in this table gets its default one."""
        if self.generator:
            return GeneratorDetector
        known = SENSORS[source].detectors
        kind: type[Detector] = resolve_name(known[getattr(self, source, next(iter(known)))])
        return kind

    def bearing_on(self, source: str) -> tuple[object, ...]:
        """The settings that affect this source. When one of them changes, the source starts afresh."""
        return getattr(self, source, ""), self.generator, self.canceller * SENSORS[source].cancels
