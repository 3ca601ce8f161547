"""The second channel of a source. When it dies it is left out, and the source carries on."""

from edge.conditions import Condition
from edge.detect.guard import Guard
from edge.dsp.types import Row

FAULTS = {"stale": "gives no samples", "clipped": "is clipped", "flat": "is flat", "noisy": "jumped"}


class Partner:
    """This base class stands for no second channel. The attributes describe the last sample taken."""

    def __init__(self, leads: int = 1) -> None:
        self.leads = leads  # how many channels the detector takes
        self.fault: Condition | None = None  # why the output cannot be a heartbeat
        self.limit: Condition | None = None  # what the source lacks while this channel is dead
        self.onset = False  # this channel explains a jump in the first one
        self.suspect = False  # this channel may be failing, so a beat has to wait
        self.spoils = False  # this channel has failed, so a waiting beat is withheld
        self.wary = False  # no beat may pulse
        self.veto = False  # the detector must not see the sample
        self.attenuation_db: float | None = None

    def step(self, raw: Row, filtered: Row) -> Row:
        """Return the sample as the detector takes it."""
        return filtered

    def see_fault(self) -> None:
        """The first channel is at fault at this sample."""

    def see_beat(self) -> None:
        """A beat has been found, and trusted."""

    def relearn(self) -> None:
        """Forget what the beat was like."""


class SecondLead(Partner):
    """A second ECG lead. It is held constant while it is at fault, and comes back without a step."""

    def __init__(self, rate_hz: float, name: str) -> None:
        super().__init__(2)
        self._name = name
        self._guard = Guard(rate_hz)
        self._held = False
        self._last = self._shift = 0.0

    def step(self, raw: Row, filtered: Row) -> Row:
        verdict, was_held = self._guard.step(raw[1], False), self._held
        self._held, self.suspect = verdict in FAULTS, verdict == "suspect"
        self.spoils = self._held and not was_held
        if self._held:
            self.limit = Condition("one-lead", "ecg", {"cause": f"{self._name} {FAULTS[verdict]}"})
            return filtered[0], self._last
        second = filtered[1]
        if was_held:
            self.limit, self._shift = None, self._last - second
        self._last = second + self._shift
        return (filtered[0], self._last) if self._shift else filtered
