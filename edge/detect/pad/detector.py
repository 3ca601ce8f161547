"""The pad's detector: it turns samples into frames, has a tracker call the beats, and weighs each call.

A call is the tracker's claim that a beat's fiducial is passing now. It gets a pulse only if its risk is low.
"""

from math import log

import numpy as np

from edge.conditions import Condition
from edge.detect.detector import Detection, Detector
from edge.detect.learned import probability
from edge.detect.network import Weights, weights_of
from edge.detect.pad.beats import LEAD, SHORTEST
from edge.detect.pad.frames import FRAME_HZ, Framer, frames
from edge.detect.pad.learner import PadLearner
from edge.detect.pad.machine import MachineCheck
from edge.detect.pad.tracker import QUIET, BeatTracker, Call
from edge.dsp.types import Floats, Row

BRIDGED = frames(0.03)  # a gap up to this long is filled in, and the phase kept
# A beat in a longer gap may ring for this long after it, so a call must then match the model this closely.
HIDDEN, CLOSE = frames(0.6), 0.92
MOST_RISK = 0.18  # a call that is more likely than this to be wrong gets no pulse
CERTAIN_RISK, PATIENCE = 0.04, 1.5  # a call of more risk waits for more evidence, for up to so many frames
# Whatever its risk, a call needs less innovation than the first of these, and more presence than the second.
DISTURBED, PRESENT_NATS = 6.5, 1.0
RISK_SHARE = 0.1  # the recent risk is a mean over some ten pulses
DOUBT_SHARE = 0.3  # and the recent doubt over some three calls
TERMS = 12
MACHINE = Condition("machine", "pad")


def terms_of(call: Call, doubt: float, missed: float) -> Floats:
    """Times the fitted weights, these give the log odds that a call is wrong."""
    return np.array(
        [
            1.0,
            log(call.innovation + 0.5),
            log(call.earlier_innovation + 0.5),
            log(1.01 - call.posterior),
            log(call.prior + 1e-3),
            call.presence / 10,
            call.correlation,
            max(0.0, call.correlation) ** 3,
            log(min(1.0, max(0.1, call.gain))),
            log(max(1.0, call.gain)),
            log(doubt + 0.02),
            log(missed + 0.02),
        ]
    )


class PadDetector(Detector):
    """Learns the person's beat from the past seconds, and calls each new one from its leading part."""

    rates_bpm = (30.0, 240.0)

    def __init__(self, rate_hz: float, channels: int, weights: Weights | None = None) -> None:
        super().__init__(rate_hz, channels)
        weights = weights or weights_of("pad")
        self.terms = np.zeros(TERMS)  # of the last call
        self._weights = weights["risk"]
        self._framer = Framer(rate_hz)
        self._learner = PadLearner(MachineCheck(self._framer.machine, self.witnesses), weights["landmark"])
        self._work = self._learner.work()
        self._found: Detection | None = None
        self._quiet = 0  # none of this many frames to come gives a pulse
        self._hidden = 0  # what is left of HIDDEN
        self._risk = self._doubt = 0.0
        self._rested = True  # no slice of learning has been done in this frame
        self._every_frame = rate_hz < 2 * FRAME_HZ  # else learning keeps to the samples between frames

    def step(self, sample: Row) -> Detection | None:
        self._framer.machine.hear(sample[-1])
        if self._framer.push(sample[0]):
            self._rested = True
            self._take(self._framer.lag_s)
            found, self._found = self._found, None
            if found or not self._every_frame:
                return found
        if self._learner.busy and self._learner.may_work(self._rested):
            self._rested = False
            next(self._work)
        return None

    def resume(self, gap_s: float) -> None:
        lost = self._framer.skip(gap_s)
        if lost <= BRIDGED:
            for left in range(lost, 0, -1):
                self._take((left - 0.5) / FRAME_HZ)
        else:  # the phase is lost, and the ringing of a beat in the gap could pass for a new one
            self._learner.skip()
            self._quiet, self._hidden = max(self._quiet, LEAD // 2), HIDDEN

    def relearn(self) -> None:
        self._learner.restart()
        self._work = self._learner.work()
        self.locked, self.quality, self._risk, self._doubt = False, 0.0, 0.0, 0.0

    def _take(self, lag_s: float) -> None:
        """Pass on the framer's frame, which lies `lag_s` back, and keep any beat that it decides."""
        framer, learner = self._framer, self._learner
        call = learner.take(framer.wave, framer.power, (framer.machine.count - 1) / self.rate_hz - lag_s)
        tracker, self._hidden = learner.tracker, max(0, self._hidden - 1)
        if call and tracker and self._weigh(call, tracker, lag_s):
            self._quiet = SHORTEST - 1
        elif self._quiet > QUIET or (self._quiet and tracker and tracker.imminent):
            self._quiet -= 1
        elif not (tracker and tracker.imminent):
            self._quiet = QUIET
        self.locked, self.fiducial = learner.locked, learner.fiducial.number
        self.quiet_s = self._quiet / FRAME_HZ
        self.quality = 1 - self._risk if self.locked else 0.0
        self.condition = MACHINE if framer.machine.period and not self.locked else None

    def _weigh(self, call: Call, tracker: BeatTracker, lag_s: float) -> bool:
        """False while the call waits for more evidence."""
        learner, self.terms = self._learner, terms_of(call, self._doubt, self._risk)
        risk = probability(float(self.terms @ self._weights))
        sure = risk < MOST_RISK and call.innovation < DISTURBED and call.presence > PRESENT_NATS
        if not (sure and risk < CERTAIN_RISK) and call.late < PATIENCE - 1:
            return False
        ringing = self._hidden > 0 and call.correlation < CLOSE
        sure = sure and not (self._quiet or ringing or learner.objects(call))
        if (hit := learner.last_pulse_hit()) is not None:
            self._risk += RISK_SHARE * ((not hit) - self._risk)
        self._doubt += DOUBT_SHARE * (risk - self._doubt)
        learner.see(call, sure)
        if learner.locked:
            ago_s = call.late / FRAME_HZ + lag_s
            # A call falls up to half a frame after the fiducial; waiting evens that out.
            self._found = Detection(
                ago_s, max(0.0, 0.5 / FRAME_HZ + 1 / self.rate_hz - ago_s), not sure, risk
            )
        return True
