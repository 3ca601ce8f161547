"""What every beat detector offers."""

from collections import deque
from typing import NamedTuple

from edge.conditions import Condition
from edge.dsp.types import Row


class Detection(NamedTuple):
    """A beat, timed from the sample that decided it."""

    ago_s: float = 0.0  # the fiducial lay this long before that sample; negative if it is still to come
    wait_s: float = 0.0  # the pulse waits this long, which keeps its phase steady; never negative
    unsure: bool = False  # it may be a beat, but its evidence is too weak for a pulse
    risk: float | None = None  # the probability that it is no beat, or is mistimed; the baselines have none


class Detector:
    """Takes one finite sample at a time, and never sees the future.

    In the engine, `step` runs between a sample and its pulse. Learning that takes longer than a fraction
    of a millisecond is spread over many steps by sample count, so that a replay decides as the engine did.
    """

    rates_bpm = (30.0, 200.0)  # the heart rates that it follows
    tip_s = 0.06  # the longest clipped tip of a wave that leaves its timing intact

    def __init__(self, rate_hz: float, channels: int) -> None:
        self.rate_hz = rate_hz
        self.channels = channels
        self.locked = False  # it knows this person's beat
        self.quality = 0.0  # the probability that one of its recent pulses was right
        self.fiducial = 0  # rises when it has moved to another point of the beat; published as Beat.wave
        self.condition: Condition | None = None  # why it finds no beat, where it can tell
        # The beats that each other sensor trusts, in seconds from this detector's first sample.
        self.witnesses: dict[str, deque[float]] = {}
        # For this long after the newest sample, no beat that may pulse can be due, so the engine may sleep.
        self.quiet_s = 0.0

    def step(self, sample: Row) -> Detection | None:
        raise NotImplementedError

    def resume(self, gap_s: float) -> None:
        """Samples were withheld for `gap_s`, and the next may lie at another offset."""
        raise NotImplementedError

    def relearn(self) -> None:
        """Learn the same person's beat afresh, on the same fiducial if it can be found."""
        raise NotImplementedError
