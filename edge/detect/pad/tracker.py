"""Follows the phase of the heart frame by frame: the forward pass of a hidden semi-Markov model.

The state is the time since a cycle began. Every frame is weighed against the whole mean beat, so a second
heart sound or the bed's ringing is explained by the beat before it and is not taken for a new one.
The pass's normaliser is the likelihood ratio of heart to noise. Its CUSUM says whether the heart is there.
"""

from bisect import bisect
from collections import deque
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from edge.detect.pad.beats import LEAD, PHASES, SHORTEST, Marks, density
from edge.detect.pad.frames import frames
from edge.detect.pad.history import WHITENER_ORDER
from edge.detect.pad.model import LOUD_FRAMES, SOUND_EDGES, WAVE_EDGES, BeatModel
from edge.dsp import kernels
from edge.dsp.stats import TINY, correlation, vertex
from edge.dsp.types import Floats

LIKELY = 0.35  # the probability from which a beat is called
NEAR = frames(0.04)  # a call that is off by no more than this is still right
SLACK = 4  # frames by which a call may come late
# The probability of no beat within the longest interval. After that, it is each frame's chance of a beat.
PAUSE = 0.01
NEVER = 1e-12  # no phase is ruled out further than this, so that the tracker can change its mind
RINGING = frames(0.6)  # the filters ring for this long after a gap, which says nothing about the heart
KEPT = 400  # frames for which the forward variables are remembered
# No beat is called within QUIET frames while the phases just before a beat have less than this probability.
QUIET, IMMINENT = frames(0.03), 0.005
DECIDING = frames(0.08)  # the end of the leading part, which counts the most
CEILING_NATS = 20.0  # where the CUSUM stops rising


class Call(NamedTuple):
    """A beat whose fiducial is due, and what speaks for it."""

    late: float  # frames by which the fiducial has passed
    innovation: float  # of the deciding frames; it is 1 where the model holds
    earlier_innovation: float  # of the frames before those
    posterior: float  # of this phase, give or take NEAR
    prior: float  # of the interval that it ends
    presence: float  # the CUSUM, in nats
    correlation: float  # with the model
    gain: float  # its size, as a share of the model's


class BeatTracker:
    def __init__(self, model: BeatModel, marks: Marks, frame: int) -> None:
        """Starts at `frame` with no idea of the phase. `marks` give the rhythm."""
        self.model = model
        self.frame = frame - 1  # the last one seen
        self.called = frame - SHORTEST  # the frame that decided the last beat; the owner sets it
        self.presence = 0.0  # nats
        self.imminent = False  # a beat may be called within QUIET frames
        self._fiducial = float(LEAD)
        self._raw = np.zeros(WHITENER_ORDER + 1)  # the newest last
        self._waves = deque([0.0] * 2 * LEAD, maxlen=2 * LEAD)
        self._power = 0.0
        # The forward variables of each frame, by phase. They leave out the probability that a cycle lasts so
        # long, which saves a product a frame.
        self._rows = list(np.zeros((KEPT, PHASES)))
        # Times a row, these give the probabilities that a cycle ends, of any phase, that a beat is due, and
        # that one is nearly due.
        self._sums = np.zeros((4, PHASES))
        self._ends, self._lasts, self._is_due, self._is_near = self._sums
        self.aim(LEAD)
        self.expect(marks)
        self.forget()

    def aim(self, phase: float) -> None:
        """Put the fiducial at this phase. A beat is called at the last frame before it."""
        self._fiducial, self._due = float(phase), int(phase)
        self._sums[2:] = 0.0
        self._is_due[self._due : self._due + SLACK + 1] = 1.0
        self._is_near[self._due - QUIET : self._due + SLACK] = 1.0

    def forget(self) -> None:
        """The phase is unknown from here on."""
        self.since = self.frame + 1
        self._row(self.frame)[:] = 1 / self._lasts.sum()
        self._ending = float(self._row(self.frame) @ self._ends)

    def expect(self, marks: Marks) -> None:
        """Take the probability of each next interval from these beats."""
        ending = density(marks)[1:] * (1 - PAUSE)
        ending[-1] = 0.0
        self._ends[:], self._lasts[:] = ending, ending[::-1].cumsum()[::-1] + PAUSE
        self._ends[-1] = PAUSE * PAUSE
        self._sums[:2] /= self._lasts[0]

    def step(self, raw: float, power: float) -> Call | None:
        taps, loud, sound_floor, sound_power, _, _, wave_odds, sound_odds = self.model
        self.frame = frame = self.frame + 1
        kernels.scale(self._raw, 1, 0, WHITENER_ORDER, 1.0, 0.0)
        kernels.put(self._raw, WHITENER_ORDER, raw)
        wave = kernels.dot(taps, 0, self._raw, 0, WHITENER_ORDER + 1)
        self._waves.append(wave)
        power += sound_floor
        self._power += (wave * wave - self._power) / LOUD_FRAMES
        if self._power > loud:
            wave *= sqrt(loud / self._power)
            power *= loud / self._power

        row = self._row(frame)
        by_wave, by_sound = (
            wave_odds[bisect(WAVE_EDGES, wave)],
            sound_odds[bisect(SOUND_EDGES, power / sound_power)],
        )
        kernels.advance(self._row(frame - 1), row, by_wave, by_sound, 1 - PAUSE)
        kernels.put(row, 0, self._ending)
        self._ending, total, due, near = kernels.product(self._sums, row, 0)
        self.imminent = near > IMMINENT * total
        probability = due / total
        if frame % 8 == 0:
            kernels.scale(row, 0, 0, PHASES, 1 / total, NEVER)
            self._ending /= total
            if frame > self.since + RINGING:
                self.presence = max(0.0, min(CEILING_NATS, self.presence + log(total)))
            total = 1.0
        if probability < LIKELY or frame - self.called < SHORTEST:
            return None
        return self._call(total)

    def path(self, oldest: int) -> list[int]:
        """The marks on the likeliest way here, back to frame `oldest`. The last may be still to come."""
        oldest = max(self.since, oldest - LEAD, self.frame - KEPT + 2)
        frame, weights, marks = self.frame, self._lasts, []
        while frame >= oldest:
            phase = int((self._row(frame) * weights).argmax())
            if phase == PHASES - 1:
                frame, weights = frame - SHORTEST, self._lasts
                continue
            if frame - phase >= oldest:
                marks.append(frame - phase + LEAD)
            frame, weights = frame - phase - 1, self._ends
        return marks[::-1]

    def _row(self, frame: int) -> Floats:
        return self._rows[frame % KEPT]

    def _call(self, total: float) -> Call | None:
        near = self._row(self.frame)[self._due - 1 : self._due + SLACK + 2].tolist()
        top = max(range(1, len(near) - 1), key=near.__getitem__)
        if near[0] > near[top]:
            return None
        phase = self._due + top - 1
        seen, mean = np.array(self._waves)[-phase - 1 :], self.model.mean[: phase + 1]
        errors = (seen - mean) ** 2 / self.model.variance[: phase + 1]
        interval = (self._row(self.frame - phase - 1) * self._ends).argmax()
        return Call(
            # A parabola through the log probabilities times the beat to a fraction of a frame.
            late=phase + vertex(*(log(p + TINY) for p in near[top - 1 : top + 2])) - self._fiducial,
            innovation=float(errors[-DECIDING:].mean()),
            earlier_innovation=float(errors[:-DECIDING].mean()),
            posterior=min(1.0, float(self._row(self.frame)[phase - NEAR : phase + NEAR + 1].sum()) / total),
            prior=self._ends.item(interval),
            presence=self.presence,
            correlation=float(correlation(seen, mean)),
            gain=float(seen @ mean / (mean @ mean + TINY)),
        )
