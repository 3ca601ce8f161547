"""Where the time goes between the R wave and the edge at the scanner."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from edge.calibrate.box import BoxUnderTest
from edge.calibrate.results import Result
from edge.channels import BeatSource
from edge.engine.settings import find_file, read_file, shipped_files
from edge.errors import SettingsError
from edge.gate.settings import GateSettings
from edge.sensors import SENSORS

ASSUMED = "not measured; taken as zero"
Milliseconds = Annotated[float, Meta(ge=-200, le=1200)]


class Preset(Struct, frozen=True, forbid_unknown_fields=True):
    """The typical delays of a kind of sensor, for when there is no ECG to measure against."""

    format: int
    source: BeatSource
    body_ms: Milliseconds  # from R to the fiducial wave at the sensor
    detector_ms: Milliseconds  # from there to the pulse
    spread_ms: Annotated[float, Meta(ge=0, le=1000)]  # how far one person may lie from their sum
    basis: str = ""  # where the figures come from

    def figures(self) -> dict[str, float]:
        offset_ms = self.body_ms + self.detector_ms
        interval = {"ci_low_ms": offset_ms - self.spread_ms, "ci_high_ms": offset_ms + self.spread_ms}
        return {"offset_ms": offset_ms, **interval, "fiducial_ms": self.body_ms, "beats": 0}


def load_preset(name: str, source: str | None) -> Preset:
    preset = read_file(Preset, find_file("preset", name))
    if source and preset.source != source:
        raise SettingsError(f"preset {name!r} is for the {preset.source}; give --source {preset.source}")
    return preset


def presets_of(source: str) -> dict[str, Preset]:
    """The shipped ones, by name."""
    presets = {name: read_file(Preset, path) for name, path in shipped_files("preset").items()}
    return {name: preset for name, preset in presets.items() if preset.source == source}


class Part(NamedTuple):
    ms: float
    basis: str


class Budget(NamedTuple):
    source: str
    parts: dict[str, Part]
    delay: Result | None  # the one that it rests on; without one, the source's usual preset

    @property
    def total_ms(self) -> float:
        """The least delay from R, and so the source's offset."""
        return round(sum(part.ms for part in self.parts.values()), 1)

    @property
    def estimate(self) -> bool:
        return self.delay is None or self.delay.estimate

    @property
    def spread_ms(self) -> float | None:
        """Either side of the total: three standard deviations of the beats, or a preset's range of people."""
        values = self.delay.values if self.delay else {}
        if "ci_high_ms" not in values:
            return None
        return round(values["ci_high_ms"] - values["offset_ms"] + 3 * values.get("jitter_ms", 0.0), 1)

    def explained(self) -> str:
        """Why the offset that is applied is not the one that was found."""
        if self.delay is None or not (more_ms := round(self.total_ms - self.delay.values["offset_ms"], 1)):
            return ""
        cause = "tube, converter, filter and output" if self.estimate else "ECG input"
        return (
            f"The offset is {self.total_ms:g} ms: that {self.delay.values['offset_ms']:.1f} ms, "
            f"and {more_ms:g} ms for this box's {cause}. `padgate calibrate budget` shows each part."
        )

    def shortfall(self, delay_ms: float, gate: GateSettings, fitted: Sequence[str]) -> str:
        """Why `delay_ms` from R cannot be met, and the ways out; empty when it can."""
        if delay_ms >= self.total_ms:
            return ""
        ways = [f"ask for {math.ceil(self.total_ms)} ms or more"]
        ways += ["trigger on the ECG"] * (self.source != "ecg" and "ecg" in fitted)
        ways += ["let the box predict the beat with `padgate set gate.if_late=predict`"] * (
            gate.if_late != "predict"
        )
        return (
            f"{delay_ms:g} ms from R cannot be met: the {self.source}'s pulse comes {self.total_ms:.1f} ms "
            f"after R at the earliest; {', or '.join(ways)}"
        )


def budget_of(source: str, applied: Sequence[Result], box: BoxUnderTest) -> Budget:
    """`applied` are the results that stand, oldest first."""
    info = box.stream(source)

    def newest(kind: str, key: str) -> Part:
        found = [result for result in applied if result.kind == kind and key in result.values]
        return Part(found[-1].values[key], f"{kind} {found[-1].id}") if found else Part(0.0, ASSUMED)

    delay = next((r for r in reversed(applied) if (r.kind, r.source) == ("delay", source)), None)
    name = SENSORS[source].preset
    values = delay.values if delay else load_preset(name, source).figures()
    basis = f"delay {delay.id}{', an estimate' * delay.estimate}" if delay else f"preset {name}, an estimate"
    way = {
        "tube": newest("tube", "tube_ms") if source == "pad" else Part(0.0, "none"),
        "converter": newest("loopback", f"{source}_latency_ms"),
        "filter": Part(info.filter_delay_ms, "by design"),
    }
    body_ms = values["fiducial_ms"]
    if delay and not delay.estimate:
        # The measurement saw both the fiducial wave and R late, each by the delays of its own input.
        if "ecg" in box.settings.channels:
            body_ms += newest("loopback", "ecg_latency_ms").ms + box.stream("ecg").filter_delay_ms
        body_ms -= sum(part.ms for part in way.values())
    detector_ms = values["offset_ms"] - values["fiducial_ms"] - values.get("output_ms", 0.0)
    rest = {"detector": Part(detector_ms, basis), "output": Part(info.latency_ms, "by design")}
    return Budget(source, {"body": Part(body_ms, basis)} | way | rest, delay)
