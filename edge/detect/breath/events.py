"""What the breathing source reports."""

from typing import Literal

from msgspec import Struct

BreathState = Literal["learning", "breathing", "hold", "flat", "clipped", "stale"]
Origin = Literal["resp", "baseline", "modulation"]


class Breath(Struct, frozen=True):
    """Sent at each breath, at each change of state or window, and twice a second."""

    time_s: float
    state: BreathState
    origin: Origin = "resp"
    inside: bool = False  # the chest is in the window
    rate_bpm: float | None = None
    peak_s: float | None = None  # set once a breath: when its inspiration ended
    ready_s: float | None = None  # set once a breath, as expiration ends: the edge's time at zero delay
    guessed: bool = False  # nothing in the signal shows which way is in

    @property
    def usable(self) -> bool:
        return self.state in ("breathing", "hold")
