"""Remembers the beat's shape about the fiducial, and finds that point again by cross-correlation."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.detect.pad.beats import LEAD, Marks
from edge.detect.pad.frames import frames
from edge.detect.pad.history import View
from edge.detect.pad.landmark import is_quick, mean_beat, period_of
from edge.dsp.stats import TINY, correlation, quantile, vertex
from edge.dsp.types import Floats, Job

TAIL = frames(0.4)  # how much of a beat is remembered after its mark
SPAN = frames(0.25)  # the SD of the window within which a beat's energy has its centre
SLIPPED = frames(0.05)  # a place that lies further off than this is another swing of the beat
CLEARER = 0.5  # a clear match leaves less than this share of the misfit at any other swing
MOVED = frames(0.045)  # if a changed beat's energy has moved further than this, so has the phase
SETTLED = frames(30.0)  # until a fiducial is this old, each renewal has more beats and so a better anchor
STEADY = 0.97  # the reliability of a shape that has stopped changing
WHOLE = frames(0.3), frames(0.7)  # a whole beat, before and after its fiducial
# When a beat is lost, so many of its last beats are compared with those from at least this long before.
LAST_BEATS, BEFORE = 3, frames(9.0)
# A new shape has left its trace in the last beats if their difference from the earlier ones has a relative
# size within TRACE, and a partial correlation with the new shape of at least CLEARLY.
TRACE, CLEARLY = (0.12, 0.45), 0.78


class Anchor(NamedTuple):
    slopes: Floats  # of the mean beat, so that what is left of the breathing counts little
    reliability: float  # the correlation that its noise leaves it with the true mean
    shift: float  # frames from its mark to the fiducial
    centre: float  # frames from the fiducial to the centre of its energy

    @property
    def quick(self) -> bool:
        return is_quick(self.slopes.cumsum())

    @property
    def same(self) -> float:
        """The least correlation of the same beat. A bed's unrelated beats ring alike, and reach 0.9."""
        return 0.85 if self.quick else 0.93


class Match(NamedTuple):
    shift: float  # frames from the marks to the fiducial
    similarity: float  # the correlation there, allowing for noise
    clear: bool  # no other place, and no other polarity, fits nearly as well


class Parting(NamedTuple):
    """How a beat was changing when it was lost: the slopes of its last few, and of those well before."""

    last: Floats
    before: Floats


class Fiducial:
    """The point of the beat from which pulses are timed. Frames count from the detector's start."""

    def __init__(self) -> None:
        self.number = 0  # rises when pulses have to be timed from another point
        self.pulses = 0  # how many have been timed from this point
        self.anchors: list[Anchor] = []  # the beat's shape as it is now, and as it was at first
        self.restart(0)

    def restart(self, frame: int) -> None:
        self._chosen = frame
        self._parting: Parting | None = None

    def drop(self, frame: int) -> None:
        """Give up this fiducial. The next renewal sets a new one."""
        self.number, self.pulses = self.number + (self.pulses > 0), 0
        self.restart(frame)

    def is_young(self, frame: int) -> bool:
        return frame < self._chosen + SETTLED

    def renew(self, view: View, marks: Marks, shift: float, frame: int) -> Job[None]:
        """Remember the shape of these beats, whose fiducial lies `shift` frames after their marks."""
        anchor = yield from anchor_at(view, marks, shift)
        self.anchors = [anchor, anchor if self.is_young(frame) else self.anchors[1]]

    def near(self, view: View, marks: Marks) -> Job[Match]:
        return (yield from locate(self.anchors[0], view, marks, 3))

    def find(self, view: View, marks: Marks) -> Job[float]:
        """The frames to it from marks that lie anywhere in their beats. Infinity if the shape is another."""
        for anchor in reversed(self.anchors):
            shift, similarity, clear = yield from locate(anchor, view, marks, period_of(marks) // 2)
            if similarity > anchor.same and (clear or anchor.quick):
                return shift
        return np.inf

    def keeps_phase(self, view: View, marks: Marks, shift: float) -> Job[bool]:
        """Renewals follow a beat that changes slowly, and could walk the fiducial to another phase."""
        if (first := self.anchors[1]).quick:
            return True
        match = yield from locate(first, view, marks, frames(0.2))
        if match.similarity > first.same:
            return abs(match.shift - shift) < MOVED
        return abs(centre_of(view, marks) - shift - first.centre) < MOVED

    def part(self, view: View, marks: Marks) -> None:
        """The pulses have stopped, and these were the last good ones."""
        self._parting = parting_of(view, marks) or self._parting

    def bridge(self, view: View, marks: Marks, frame: int) -> float:
        """The frames to it from the marks of a new shape, if the old one faded into that. Else infinity."""
        shift = _trace_of(self._parting, view, marks) if self._parting else np.inf
        self._chosen = frame if shift < np.inf else self._chosen
        return shift


def is_steady(view: View, marks: Marks) -> bool:
    return _shape(view, marks).reliability > STEADY


def anchor_at(view: View, marks: Marks, shift: float) -> Job[Anchor]:
    yield
    anchor = _shape(view, marks)
    # Interpolation errs a little even on the same beats, and renewals would add that up.
    bias = (yield from locate(anchor, view, marks, 0)).shift
    return anchor._replace(shift=shift - bias, centre=centre_of(view, marks) - shift)


def centre_of(view: View, marks: Marks) -> float:
    """The frames from the marks to the centre of the beat's energy.

    A bed rings, so a changed beat can match the old one half a swing off. Its energy stays where it was.
    """
    period = period_of(marks)
    energy = mean_beat(view, view.raw, marks, period // 2, period // 2) ** 2
    times, centre = np.arange(len(energy)) - period // 2, 0.0
    for _ in range(4):
        weights = energy * np.exp(-0.5 * ((times - centre) / min(SPAN, period / 5)) ** 2)
        centre = float(weights @ times / (weights.sum() + TINY))
    return centre


def locate(anchor: Anchor, view: View, marks: Marks, reach: int) -> Job[Match]:
    """Where the anchor's shape lies in these beats, within `reach` frames of their marks."""
    yield
    then = anchor.slopes[: period_of(marks)]
    reach += 1
    now = np.diff(mean_beat(view, view.raw, marks, LEAD + reach, len(then) + 1 - LEAD + reach))
    shared = np.correlate(now, then)
    match = shared / np.sqrt(np.convolve(now * now, np.ones(len(then)), "valid") * (then @ then) + TINY)
    tall = abs(shared) > 0.6 * abs(shared).max()  # ringing has the right shape too
    if -(match * tall).min() > (match * tall).max():  # the polarity was swapped
        match = -match
    best = 1 + int((match * tall)[1:-1].argmax())
    before, at, after = match[best - 1 : best + 2].tolist()
    fraction = vertex(before, at, after)
    yield
    reliability = anchor.reliability * _shape(view, marks + best - reach).reliability
    rival = abs(match * tall)[abs(np.arange(len(match)) - best) > SLIPPED].max(initial=0.0)
    top = at + fraction * (after - before) / 4
    return Match(
        best - reach + fraction + anchor.shift, top / reliability, bool(1 - at < CLEARER * (1 - rival))
    )


def parting_of(view: View, marks: Marks) -> Parting | None:
    """The last beats must end an unbroken run, since one after a gap may lie at another phase."""
    if len(marks) < 2 * LAST_BEATS:
        return None
    intervals = np.diff(marks)
    in_run = np.flatnonzero(
        np.convolve(intervals < 1.5 * quantile(intervals), np.ones(LAST_BEATS), "valid") == LAST_BEATS
    )
    marks = marks[: in_run[-1] + LAST_BEATS + 1 if len(in_run) else 1]
    before = marks[marks < marks[-1] - BEFORE]
    if len(before) < LAST_BEATS:
        return None
    return Parting(*(np.diff(mean_beat(view, view.raw, it, *WHOLE)) for it in (marks[-LAST_BEATS:], before)))


def _trace_of(parting: Parting, view: View, marks: Marks) -> float:
    """The frames from the marks of a new shape to the old fiducial, or infinity if that cannot be told.

    A beat that changes slowly is for a while a mixture of both shapes. So the new one has left a trace in the
    last beats of the old one, at the place that ties their phases.
    """
    reach = WHOLE[0] + period_of(marks) // 4
    new = np.diff(mean_beat(view, view.raw, marks, WHOLE[0] + reach, WHOLE[1] + reach))
    old = np.linalg.qr(np.array([parting.before, np.gradient(parting.before)]).T)[0]
    shapes = sliding_window_view(new, len(parting.last))
    shapes, trace = shapes - shapes @ old @ old.T, parting.last - parting.last @ old @ old.T
    matches = correlation(shapes, trace)
    best = int(matches.argmax())
    rival = matches[abs(np.arange(len(matches)) - best) > SLIPPED].max()
    gradual = TRACE[0] < np.linalg.norm(trace) / (np.linalg.norm(parting.before) + TINY) < TRACE[1]
    # The marks lie where the new beat is loudest. A posture changes a beat's shape, but hardly its time.
    plausible = gradual and abs(best - reach) < SPAN
    return best - reach if plausible and matches[best] > max(CLEARLY, rival + 0.12) else np.inf


def _shape(view: View, marks: Marks) -> Anchor:
    """The mean beat's shape. It spans one cycle at most, since the neighbours move with the rate."""
    after = min(TAIL, period_of(marks) - LEAD)
    odd, even = (np.diff(mean_beat(view, view.raw, marks[n::2], LEAD, after)) for n in (0, 1))
    halves = max(0.3, float(correlation(odd, even)))
    return Anchor((odd + even) / 2, (2 * halves / (1 + halves)) ** 0.5, 0.0, 0.0)  # Spearman and Brown
