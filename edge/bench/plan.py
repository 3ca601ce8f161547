"""A bench plan as its TOML file has it, and the flat list of steps that it stands for."""

from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct

from edge import schema
from edge.channels import BEAT_SOURCES, BeatSource
from edge.engine.settings import find_file, read_file
from edge.errors import SettingsError
from edge.sim.signal import HEARTS, PLAIN, Kind, Signal, Synth

Check = Literal["beats", "wiring", "response", "latency", "pulse"]
LINE_CHECKS = ("latency", "pulse")  # these need the trigger output wired back to an input
FIXED_KINDS: dict[str, Kind] = {"wiring": "sine", "response": "square"}
Count = Annotated[int, Meta(ge=0)]
Amount = Annotated[float, Meta(ge=0)]
MOST_STEPS = 1000


class Limits(Struct, frozen=True, forbid_unknown_fields=True):
    """The most that a step may show."""

    missed: Count = 0
    extra: Count = 0
    jitter_ms: Amount = 10.0
    delay_ms: Amount = 450.0  # from R, as the input saw it, to the edge
    recover_s: Amount = 3.0  # the time allowed for pulses to return after a dropout
    crosstalk_db: float = -20.0
    corner_hz: Amount = 1.0
    latency_ms: Amount = 5.0
    width_error_ms: Amount = 1.5


class Pulse(Struct, frozen=True, forbid_unknown_fields=True):
    width_ms: Annotated[float, Meta(ge=10, le=500)] = 20.0
    polarity: Literal["high", "low"] = "high"


class PlanEntry(Struct, frozen=True, forbid_unknown_fields=True):
    """One [[step]] table: a step for each of its inputs and each value of `vary`."""

    name: str
    check: Check = "beats"
    inputs: tuple[BeatSource, ...] = BEAT_SOURCES
    kind: Kind | None = None  # default: the heartbeat that the input expects
    seconds: Annotated[float, Meta(ge=2, le=600)] = 16.0  # this long is scored, after the learning time
    signal: Signal = Signal()
    pulse: Pulse = Pulse()
    vary: dict[str, list[float]] = {}
    limits: dict[str, float] = {}


class PlanFile(Struct, frozen=True, forbid_unknown_fields=True):
    format: int
    step: tuple[PlanEntry, ...]
    description: str = ""
    learning_s: Annotated[float, Meta(ge=1, le=120)] = 12.0
    limits: dict[BeatSource, Limits] = {}


class Step(NamedTuple):
    name: str
    check: Check
    input: str
    kind: Kind
    signal: Signal  # its amplitude is a multiple of the input's usual level
    pulse: Pulse
    limits: Limits
    learning_s: float
    seconds: float

    @property
    def bench_mode(self) -> bool:
        """The real detectors refuse a plain wave, and the pad's takes a steady beat for a machine's."""
        steady = not self.signal.variability and self.signal.rhythm == "regular"
        return self.kind in PLAIN or (steady and (self.input, self.kind) == ("pad", "bcg"))

    def synth(self, level: float = 1.0) -> Synth:
        signal = msgspec.structs.replace(self.signal, amplitude=self.signal.amplitude * level)
        return Synth(self.kind, signal, self.seconds, loop=True)


class Plan(NamedTuple):
    name: str
    description: str
    steps: list[Step]


def load_plan(name: str) -> Plan:
    path = find_file("plan", name)
    file = read_file(PlanFile, path)
    steps: list[Step] = []
    for entry in file.step:
        try:
            steps += _expand(entry, file)
        except SettingsError as error:
            raise SettingsError(f"{path}, step {entry.name!r}: {error}") from None
    if not 1 <= len(steps) <= MOST_STEPS:
        raise SettingsError(f"{path} has {len(steps)} steps; give it 1 to {MOST_STEPS}")
    return Plan(path.stem, file.description, steps)


def _expand(entry: PlanEntry, file: PlanFile) -> list[Step]:
    if len(entry.vary) > 1:
        raise SettingsError("vary has several keys; vary one, and add a step for each other")
    if not entry.inputs or not all(entry.vary.values()):
        raise SettingsError("an empty list leaves nothing to run; fill it, or take the step out")
    table = "pulse" if entry.check == "pulse" else "signal"
    variants = [
        (f"{entry.name} {value:g}", schema.changed(entry, {f"{table}.{key}": value}))
        for key, values in entry.vary.items()
        for value in values[:MOST_STEPS]
    ]
    steps = []
    for name, variant in variants or [(entry.name, entry)]:
        for channel in entry.inputs:
            kind = entry.kind or FIXED_KINDS.get(entry.check, HEARTS[channel])
            limits = schema.changed(file.limits.get(channel, Limits()), entry.limits)
            learning_s = file.learning_s if entry.check == "beats" else 2.0
            stimulus = kind, variant.signal, variant.pulse
            steps.append(Step(name, entry.check, channel, *stimulus, limits, learning_s, entry.seconds))
            _check(steps[-1])
    return steps


def _check(step: Step) -> None:
    signal = step.signal
    if step.kind == "sweep" or step.kind != FIXED_KINDS.get(step.check, step.kind):
        raise SettingsError(f"a {step.kind} does not suit the check {step.check!r}; leave kind out")
    if step.kind in PLAIN and signal.frequency_hz * step.seconds < 4:
        raise SettingsError("it has under four cycles; give it more seconds")
    if signal.dropout_s and signal.dropout_at_s + signal.dropout_s + step.limits.recover_s >= step.seconds:
        raise SettingsError("it ends before the dropout and the recovery do; give it more seconds")
    if step.kind in PLAIN and (signal.dropout_s or signal.hum or signal.noise or signal.scanner):
        raise SettingsError(
            f"a {step.kind} comes plain from a generator; add interference to heartbeats only"
        )
    step.synth()  # this refuses a pulse that is wider than its period
