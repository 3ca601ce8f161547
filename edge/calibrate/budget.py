"""Adds up the delays from the R wave to the edge, and applies results to the engine or takes them back."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct

from edge import messages as m
from edge.calibrate import results
from edge.calibrate.box import BoxUnderTest
from edge.calibrate.results import Applied, Result, ResultStore, fiducial_flag, new_result
from edge.channels import BEAT_SOURCES, BeatSource
from edge.engine.settings import find_file, read_file, shipped_files
from edge.engine.store import PATIENT_KEYS
from edge.errors import PadgateError, SettingsError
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


def estimated_delay(name: str, source: str | None, box: BoxUnderTest | None, why: str) -> Result:
    preset = load_preset(name, source)
    note = f"this is an estimate from the preset {Path(name).stem}, not a measurement{why}"
    origin = {"source": preset.source, "wave": box.fiducials.get(preset.source, 0) if box else 0}
    return new_result("delay", "preset", preset.figures(), box, estimate=True, notes=(note,), **origin)


def presets_of(source: str) -> dict[str, Preset]:
    """The presets for `source` that ship with padgate, by name."""
    presets = {name: read_file(Preset, path) for name, path in shipped_files("preset").items()}
    return {name: preset for name, preset in presets.items() if preset.source == source}


class Part(NamedTuple):
    ms: float
    basis: str


class Budget(NamedTuple):
    source: str
    parts: dict[str, Part]
    delay: Result | None  # the measurement that it rests on; without one, the source's usual preset is used

    @property
    def total_ms(self) -> float:
        """The least delay from R, and so the source's offset."""
        return round(sum(part.ms for part in self.parts.values()), 1)

    @property
    def estimate(self) -> bool:
        return self.delay is None or self.delay.estimate

    @property
    def spread_ms(self) -> float | None:
        """How far a beat may lie from the total: three SDs of the beats, or a preset's range of people."""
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


def apply(result: Result, store: ResultStore, box: BoxUnderTest, force: bool = False) -> dict[str, Any]:
    """Put `result` into force. Returns the settings that changed."""
    with store.locked():
        box.ask(m.GetStatus())
        found = results.flags(result, box)
        if results.OTHER_PATIENT in found:
            raise SettingsError(f"result {result.id} belongs to a patient who has ended; measure this one")
        if found and not force:
            raise SettingsError(
                f"result {result.id} is flagged ({'; '.join(found)}); "
                f"measure again, or run `padgate calibrate apply {result.id} --force`"
            )
        if result.source:
            box.stream(result.source)
        applied = [*store.applied(box), result]
        values = _offsets(result, applied, box) | _own_settings(result, applied, box)
        plain = {key: "none" if box.value(key) is None else box.value(key) for key in values}
        entry = Applied(result.id, results.now(), box.patient, plain, box.hardware, box.fiducials)
        return _commit(store, box, [*store.history(), entry], values)


def roll_back(store: ResultStore, box: BoxUnderTest) -> tuple[Result, dict[str, Any]]:
    """Undo the last result that stands. Returns it, and the settings that changed."""
    with store.locked():
        box.ask(m.GetStatus())
        if not (standing := store.standing(box)):
            raise SettingsError(
                "nothing is applied to this box and patient, so there is nothing to roll back"
            )
        entry, result = standing.pop()
        values = {key: None if value == "none" else value for key, value in entry.before.items()}
        if entry.patient != box.patient:
            values = {key: value for key, value in values.items() if key not in PATIENT_KEYS}
        for source, fiducial in box.fiducials.items():
            key = f"gate.{source}_offset_ms"
            if entry.fiducials.get(source, fiducial) != fiducial and key in PATIENT_KEYS:
                values.pop(key, None)  # it was measured for an earlier fiducial
        history = store.history()
        last = max(n for n, other in enumerate(history) if other == entry)
        return result, _commit(store, box, history[:last] + history[last + 1 :], values)


def _commit(
    store: ResultStore, box: BoxUnderTest, history: list[Applied], values: dict[str, Any]
) -> dict[str, Any]:
    """Change the engine and the history together, or neither. Returns the settings that changed."""
    old, before = store.history(), {key: box.value(key) for key in values}
    store.write_history(history)
    try:
        box.ask(m.Set(values))
    except PadgateError:
        store.write_history(old)
        raise
    return {key: box.value(key) for key in values if box.value(key) != before[key]}


def _offsets(result: Result, applied: Sequence[Result], box: BoxUnderTest) -> dict[str, Any]:
    """The offsets that `result` changes, with their spreads. A source whose fiducial moved keeps its own."""
    values: dict[str, Any] = {}
    estimated = set(box.settings.gate.estimated)
    for source in BEAT_SOURCES:
        affected = result.source == source or result.kind in ("loopback", "tube")
        if affected and source in box.settings.channels:
            budget = budget_of(source, applied, box)
            if budget.delay and (budget.delay is result or not fiducial_flag(budget.delay, box)):
                values[f"gate.{source}_offset_ms"] = budget.total_ms
                values[f"gate.{source}_spread_ms"] = budget.spread_ms
                estimated = estimated | {source} if budget.estimate else estimated - {source}
    return values | {"gate.estimated": tuple(sorted(estimated))} if values else {}


def _own_settings(result: Result, applied: Sequence[Result], box: BoxUnderTest) -> dict[str, Any]:
    if result.kind == "response":
        return {"gate.pad_highpass_hz": min(100.0, result.values["corner_hz"])}
    if result.kind != "budget":
        return {}
    check_ready(result.source, result.values["delay_ms"], applied, box)
    return {"gate.delay_from": "r", "gate.delay_ms": result.values["delay_ms"]}


def check_ready(source: str, delay_ms: float, applied: Sequence[Result], box: BoxUnderTest) -> None:
    """Refuse to count a delay from R that the box could not keep."""
    budget, gate = budget_of(source, applied, box), box.settings.gate
    again = f"run `padgate calibrate delay --source {source} --apply`"
    if budget.delay is None:
        raise SettingsError(f"no delay of the {source} is applied for this patient; {again} first")
    if flag := fiducial_flag(budget.delay, box):
        raise SettingsError(f"result {budget.delay.id} is flagged ({flag}); {again} again")
    if gate.source not in (source, "auto"):
        raise SettingsError(
            f"the box triggers on the {gate.source}; run `padgate set gate.source={source}` first"
        )
    if gate.if_late != "predict" and (text := budget.shortfall(delay_ms, gate, box.settings.channels)):
        raise SettingsError(text)
