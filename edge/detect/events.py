"""What a source reports. Times are seconds on the one timebase."""

from typing import Literal

from msgspec import Struct

from edge.conditions import Condition

SourceState = Literal["learning", "locked", "noisy", "flat", "clipped", "stale"]
PROVING_BEATS = 8  # until a fiducial has timed so many beats, it may be dropped as a false start


class Beat(Struct, frozen=True):
    """A heartbeat, as one source saw it."""

    source: str
    beat_s: float  # the source's fiducial wave; a little after `decided_s` when found on its upstroke
    decided_s: float  # the last sample that the decision used
    ready_s: float  # the edge's time at zero delay: never before `decided_s`, and a steady lag after R
    quality: float  # the probability that a pulse on it is right
    wave: int = 0  # rises when relearning moved the fiducial, and with it the cardiac phase
    reason: str = ""  # why it may not pulse, if its source knows of a cause: a key of the gate's REASONS


class Health(Struct, frozen=True):
    """A source's condition, sent at each change of state and a few times a second."""

    source: str
    time_s: float
    state: SourceState  # only a locked source may trigger
    quality: float = 0.0  # the share of its recent pulses that were right, as hindsight judges them
    wave: int = 0
    attenuation_db: float | None = None  # by the canceller, where there is one
    note: str = ""  # the first of its conditions, in words
    conditions: tuple[Condition, ...] = ()  # why it is in this state, and its limits, such as a dead lead
