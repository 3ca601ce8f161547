"""Chooses the moment in the beat at which to decide, and holds on to it."""

import numpy as np

from edge.detect.pad.fold import LEAD
from edge.detect.pad.frames import frames
from edge.detect.pad.history import inside
from edge.detect.pad.search import FEWEST_BEATS, fill_in, refine
from edge.detect.pad.stats import TINY, Job, Marks, around, autocorrelation, quantile
from edge.detect.pad.view import View
from edge.dsp.types import Floats

SOUND_SHARE = 0.25
# The chest wall's quick swings are known 70 ms after their onset; the whole body's slow ones take longer.
# They are told apart by their autocorrelation at 20 ms.
SMOOTHNESS, LISTEN = (0.1, 0.4), (frames(0.07), frames(0.16))
LEAST_SHARE = 0.2  # of the beat's power has passed at the decision
TAIL = frames(0.3)  # how much of a beat is remembered after its mark
CREPT = 0.3  # marks are moved back when the known shape correlates this much better beside them
SAME_WAVE = 0.7  # the correlation from which two beats are taken to be one shape
TRIAL = frames(15.0)  # for this long a first choice, made on few beats, may be overturned
CLEARLY = 0.08  # the share of the beat's power by which another onset must be better


class Fiducial:
    """Remembers the shape of the beat about its mark. `wave` counts the times that the mark moved in it."""

    def __init__(self) -> None:
        self.wave = 0
        self._shape: Floats | None = None
        self._chosen = 0

    def is_new(self, frame: int) -> bool:
        return frame - self._chosen < TRIAL

    def place(self, view: View, marks: Marks, held: Marks | None = None) -> Job[Marks]:
        """Move marks, which lie anywhere in their beats, to the known wave or else to a new one.

        `held` are the tracker's marks, if it still has a lock.
        """
        yield
        shift = self._shift_to_known(view, marks)
        if shift is None and held is not None:
            shift = _steady_offset(marks, held)
        if shift is None:
            return (yield from self._choose(view, marks))
        yield
        marks = fill_in(view, inside(view, marks + shift))
        self._remember(view, marks)
        return marks

    def review(self, view: View, marks: Marks) -> Job[Marks | None]:
        """Other marks, if the tracker's are on the wrong wave or have crept along the right one."""
        if self.is_new(view.start + len(view.raw)):
            shift, margin = decision_shift(view, marks)
            if margin > CLEARLY and abs(shift) > LISTEN[0]:
                return (yield from self._choose(view, marks))
            self._remember(view, marks)
            return None
        crept = self._shift_to_known(view, marks, CREPT)
        return inside(view, marks + crept) if crept else None

    def _choose(self, view: View, marks: Marks) -> Job[Marks]:
        # Marks that were aligned on the second sound blur the first, so align again and look again.
        yield
        marks = yield from refine(view, inside(view, marks + decision_shift(view, marks)[0]))
        if len(marks) < FEWEST_BEATS:
            return marks
        yield
        marks = inside(view, marks + decision_shift(view, marks)[0])
        yield
        marks = fill_in(view, marks)
        if len(marks) >= FEWEST_BEATS:
            self.wave += self._shape is not None
            self._remember(view, marks)
            self._chosen = view.start + len(view.raw)
        return marks

    def _remember(self, view: View, marks: Marks) -> None:
        self._shape = _mean(view, view.raw, marks, LEAD, min(TAIL, _period(marks) - LEAD))

    def _shift_to_known(self, view: View, marks: Marks, margin: float = 0.0) -> int | None:
        """From `marks` to the known wave, if that is there. 0 unless it matches better by `margin`."""
        if self._shape is None:
            return None
        period = _period(marks)
        reach = period // 2 + 1
        # One cycle, as the neighbours move with the rate; slopes, as breathing is left in the wave.
        then = np.diff(self._shape[:period])
        now = np.diff(_mean(view, view.raw, marks, LEAD + reach, len(then) + 1 - LEAD + reach))
        shared = np.correlate(now, then)
        match = shared / np.sqrt(np.convolve(now * now, np.ones(len(then)), "valid") * (then @ then) + TINY)
        match[abs(shared) < 0.6 * abs(shared).max()] = 0.0  # ringing has the right shape too
        if -match.min() > match.max() + 0.05:  # the pad was turned over, or its leads swapped
            match = -match
        best = int(match.argmax())
        if match[best] < SAME_WAVE:
            return None
        return best - reach if match[best] > match[reach] + margin else 0


def decision_shift(view: View, marks: Marks) -> tuple[int, float]:
    """The frames from `marks` to the best moment to decide, and by what share of the power it is better.

    A beat starts where its cycle must be cut for the power to come earliest. That is the first heart
    sound even when the second is somewhat louder, because the longer silence comes before it.
    """
    period = _period(marks)
    before = period // 2
    wave, sound = (_mean(view, values, marks, before, period - before) for values in (view.wave, view.sound))
    power = wave**2 + SOUND_SHARE * np.maximum(sound - quantile(sound), 0.0) ** 2
    power /= power.sum() + TINY
    excess = np.cumsum(power - 1 / period)
    onset = int(excess.argmin()) + 1
    from_onset = np.arange(onset, onset + period) % period
    sums = autocorrelation(wave[from_onset[: frames(0.2)]], 2)
    listen = round(float(np.interp(sums[2] / (sums[0] + TINY), SMOOTHNESS, LISTEN)))
    heard = int(np.searchsorted(power[from_onset].cumsum(), LEAST_SHARE)) + 2
    staying = excess[np.arange(before - frames(0.2), before - frames(0.02)) % period].min()
    return (onset + max(listen, heard)) % period - before, float(staying - excess.min())


def _period(marks: Marks) -> int:
    return min(int(quantile(np.diff(marks))), frames(2.0))


def _mean(view: View, values: Floats, marks: Marks, before: int, after: int) -> Floats:
    weights = around(view.calm, marks, before, after)
    return np.asarray(
        (weights * around(values, marks, before, after)).sum(axis=0) / (weights.sum(axis=0) + 1e-9)
    )


def _steady_offset(marks: Marks, held: Marks) -> int | None:
    """The frames from `marks` to `held`, if most are the same beats."""
    if len(held) < FEWEST_BEATS:
        return None
    gaps = held[:, None] - marks
    offsets = gaps[np.arange(len(held)), abs(gaps).argmin(axis=1)]
    usual = int(quantile(offsets))
    return usual if np.mean(abs(offsets - usual) <= 1) > 0.6 else None
