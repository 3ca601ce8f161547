"""The pad detector: frames, a tracker that calls the beats, and a learner that works between samples."""

from edge.detect.detector import Detection, Detector
from edge.detect.pad.frames import FRAME_HZ, Framer, frames
from edge.detect.pad.learner import Learner
from edge.dsp.types import Row

BRIDGED = frames(0.05)  # a gap up to this long is filled in, and the phase kept
SETTLING = frames(0.25)  # after a longer one the filters ring this long


class PadDetector(Detector):
    """Learns the person's beat from the past seconds, and calls each new one from its leading part."""

    def __init__(self, rate_hz: float, channels: int) -> None:
        super().__init__(rate_hz, channels)
        self._framer = Framer(rate_hz)
        self._learner = Learner()
        self._work = self._learner.work()
        self._silent_until = 0
        self._every_frame = rate_hz < 2 * FRAME_HZ

    def step(self, sample: Row) -> Detection | None:
        framer, learner = self._framer, self._learner
        if not framer.push(sample[0]):
            if learner.busy:
                next(self._work)
            return None
        late = learner.take(framer.wave, framer.power)
        if late is None and learner.busy and self._every_frame:
            next(self._work)
        self.locked, self.wave = learner.locked, learner.fiducial.wave
        self.quality = learner.quality.value if self.locked else 0.0
        if late is None or not self.locked or learner.history.count < self._silent_until:
            return None
        # A call falls up to half a frame to either side of the mark; waiting evens that out.
        ago_s = late / FRAME_HZ + framer.lag_s
        return Detection(ago_s, max(0.0, 0.5 / FRAME_HZ + 1 / self.rate_hz - ago_s))

    def resume(self, gap_s: float) -> None:
        lost = self._framer.skip(gap_s)
        if lost <= BRIDGED:
            for _ in range(lost):
                self._learner.take(self._framer.wave, self._framer.power)
        else:
            self._learner.skip()
            self._silent_until = self._learner.history.count + SETTLING

    def relearn(self) -> None:
        self._learner.restart()
        self._work = self._learner.work()
        self.locked, self.quality = False, 0.0

    def teach(self, ago_s: float) -> None:
        self._learner.taught.append(self._learner.history.count - frames(ago_s))
