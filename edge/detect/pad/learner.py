"""Decides when to search for the beat, when to refit its model, and when the fiducial has changed.

Refitting is Viterbi training: the tracker's likeliest path marks the beats from which its next model comes.

A patient keeps one heart. So a rhythm that keeps a machine's time is never adopted, and a new shape takes
the old one's place only after the old one has been gone for a long while.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from edge.detect.events import PROVING_BEATS
from edge.detect.pad.audit import REACH, Auditor
from edge.detect.pad.beats import LEAD, Marks
from edge.detect.pad.fiducial import TAIL, Fiducial, is_steady
from edge.detect.pad.frames import frames
from edge.detect.pad.history import FrameHistory, View, inside, silent_lead
from edge.detect.pad.landmark import fiducial_shift, period_of
from edge.detect.pad.machine import MachineCheck
from edge.detect.pad.model import fit, trusted
from edge.detect.pad.search import FEWEST_BEATS, add_premature, drop_second_sounds, is_tone, refine, search
from edge.detect.pad.tracker import BeatTracker, Call
from edge.dsp.stats import quantile
from edge.dsp.types import Floats, Job

# The search reads a brief stretch just after the pulses have stopped, a short one for a quick lock, and a
# long one for a faint beat.
BRIEF, SHORT, LONG = frames(3.5), frames(7.8), frames(16.0)
RETRY, REVIEW = frames(1.0), frames(10.0)  # the time between rounds of learning grows from one to the other
# The first so many rounds also search the latest frames alone, in case the patient was still settling before.
EAGER_TRIES, LATEST = 8, frames(6.5)
LOCK_NATS = 24.0  # noise seldom reaches this evidence, and the tracker must then confirm it on new frames
BESIDE_MACHINE_NATS = 50.0  # what is left of a machine's strokes reaches more than noise does
STRONG_NATS = 120.0  # this much evidence may overturn what was known
POOR = 0.5  # when a smaller share of the recent beats got a pulse, the beat is searched for again
SERVED_FRAMES = frames(4.0)  # the time constant of that share
FRESH, OTHER = 0.95, 0.7  # under these correlations, the remembered shape is renewed, or counts as gone
CALM = 0.8  # this share of a stretch must be free of movement before it can show a new heart rate
EARLY = 0.8  # a call within this share of the usual interval after a pulse is early
LOST = frames(5.0)  # the lock ends after this long without a pulse
GONE = frames(12.0)  # after this long another shape may be taken as the heartbeat, or later if it is unsteady
CLEAR = frames(0.08)  # learning pauses for this long after a call, so that its pulse goes out on time
HIT = frames(0.05)  # a pulse this near to a beat that hindsight marks has hit it
CATCH_UP, CATCH_UP_SLICE = frames(2.5), 15  # a new tracker starts this far back, and catches up in slices


class PadLearner:
    """`take` runs for each frame. While `busy`, the owner advances `work` in its spare moments."""

    def __init__(self, machines: MachineCheck, landmark: Floats) -> None:
        self.fiducial = Fiducial()
        self._machines, self._landmark = machines, landmark
        self._history = FrameHistory()
        self.restart()

    def restart(self) -> None:
        """Forget all but the fiducial."""
        self.locked = self.busy = self._called = False
        self._suspended = False  # the fiducial has walked off its phase, so its calls get no pulse
        self.tracker: BeatTracker | None = None
        self._served = 0.0
        self._first = self._fit_from = self._history.count
        self._gap_at = self._sure_at = self._first - GONE
        self._due = self._first + SHORT
        self._tries = self._period = self._unaudited = 0
        self._pulses: deque[int] = deque(maxlen=64)
        self._unjudged: int | None = None
        self._auditor = Auditor()
        self._passed: deque[int] = deque(maxlen=64)  # the pulses that passed the audit
        self._last_call = 0, False, 0  # its mark, whether it got a pulse, and its lag if it came early
        self.fiducial.restart(self._first)

    def may_work(self, rested: bool) -> bool:
        """While pulses go out, one slice a frame and none near a beat: a slow core would make it late."""
        silent = self._history.count - self._sure_at
        if self._served < POOR or silent >= BRIEF or self.tracker is None:
            return True
        return rested and silent > CLEAR and not self.tracker.imminent

    def take(self, raw: float, power: float, time_s: float) -> Call | None:
        history, tracker = self._history, self.tracker
        history.append(raw, power, time_s)
        silent = history.count - self._sure_at
        if history.count >= self._due or history.count == self._unaudited or (silent == BRIEF and tracker):
            self.busy = True
        self.locked = tracker is not None and silent < LOST
        if tracker is None:
            return None
        if self._called:  # put off by a frame, to be out of the pulse's way
            self._called = False
            self._remark(tracker)
            tracker.expect(np.array(history.marks, dtype=np.int64))
        if tracker.frame - tracker.called > 1.5 * self._period:
            self._served *= 1 - 1 / SERVED_FRAMES
        return tracker.step(raw, power)

    def see(self, call: Call, sure: bool) -> None:
        """The newest frame's call has been decided."""
        count = self._history.count
        if self.tracker:
            self._called, self.tracker.called = True, self.tracker.frame
        self._served += (sure - self._served) * (1 - math.exp(-self._period / SERVED_FRAMES))
        mark = count - 1 - round(call.late)
        lag = self._since_pulse(mark)
        early = lag < EARLY * self._period
        if early and not sure:
            self._auditor.suspect(lag)
            return
        self._last_call = mark, sure, lag * early
        self._unaudited = mark + min(TAIL + REACH + 2, int(EARLY * self._period))
        if sure:
            self._sure_at, self.locked, self._unjudged = count, True, mark
            self.fiducial.pulses += 1
            self._pulses.append(mark)

    def objects(self, call: Call) -> bool:
        """Whether what hindsight has seen forbids this call a pulse, whatever its own evidence."""
        lag = self._since_pulse(self._history.count - 1 - round(call.late))
        return self._suspended or self._auditor.failed or self._auditor.is_echo(lag)

    def _since_pulse(self, mark: int) -> int:
        """The frames from the last pulse to a mark. The mark's own pulse does not count."""
        return next((mark - pulse for pulse in reversed(self._pulses) if pulse < mark - HIT), LONG)

    def last_pulse_hit(self) -> bool | None:
        """Whether hindsight has a beat where the last pulse was. None if it has been asked before."""
        pulse, self._unjudged = self._unjudged, None
        if (
            pulse is None
            or self.tracker is None
            or pulse < max(self.tracker.since, self._history.count - BRIEF)
        ):
            return None
        return any(abs(mark - pulse) <= HIT for mark in self.tracker.path(pulse - HIT))

    def skip(self) -> None:
        """Frames were lost, and the phase with them."""
        if self.tracker:
            self._remark(self.tracker)
            self.tracker.forget()
        elif self._history.count - self._gap_at < SHORT:
            # A stretch with one gap can still be searched. With more, its intervals mean nothing.
            self._first = max(self._first, self._gap_at)
        self._gap_at = self._history.count

    def work(self) -> Iterator[None]:
        while True:
            now = self._history.count
            if 0 < self._unaudited <= now:
                self._audit()
                yield
            if now >= self._due or (self.tracker and BRIEF <= now - self._sure_at < BRIEF + RETRY):
                yield from self._round(now)
            self.busy = False
            yield

    def _round(self, now: int) -> Job[None]:
        silent = now - self._sure_at
        if self._machines.releases():
            self._first, self.tracker, self._served = now, None, 0.0
        if self.tracker and silent < BRIEF:
            yield from self._review(self.tracker)
        if self.tracker and BRIEF <= silent < BRIEF + RETRY:
            view = yield from self._history.view(0)
            self.fiducial.part(view, inside(view, np.array(self._passed, np.int64) - view.start))
            yield from self._search(silent, STRONG_NATS)
        elif self._served < POOR and now >= self._first + SHORT:
            self._tries += 1
            short = self._tries % 2 and now - self._first > 1.5 * SHORT
            yield from self._search(SHORT if short else LONG, LOCK_NATS)
            if self._served < POOR and not self.fiducial.pulses and 1 < self._tries < EAGER_TRIES:
                yield from self._search(LATEST, LOCK_NATS)
        if now < self._first + SHORT:
            self._due = self._first + SHORT
        elif self._served < POOR:
            self._due = now + RETRY * min(3, 1 + self._tries // EAGER_TRIES)
        else:
            self._tries = 0
            self._due = now + min(REVIEW, RETRY + max(0, now - self._fit_from - SHORT) // 3)

    def _remark(self, tracker: BeatTracker) -> None:
        oldest = max(tracker.since, self._history.count - frames(4.0))
        path = [mark for mark in tracker.path(oldest) if not self._auditor.is_echo(self._since_pulse(mark))]
        self._history.remark(path[0] - LEAD if path else oldest + LEAD, path)

    def _audit(self) -> None:
        """The last call's beat has come in full."""
        mark, pulsed, early_lag = self._last_call
        if self._history.count - mark < BRIEF:
            start = mark - LEAD - REACH
            slopes = np.diff(self._history.since(start)[0, : self._unaudited - start - 1])
            self._auditor.judge(self.fiducial.anchors, slopes, pulsed, early_lag)
            self._passed += [mark] * (pulsed and not self._auditor.failed)
        self._unaudited = 0

    def _review(self, tracker: BeatTracker) -> Job[None]:
        """Refit the model to the beats that hindsight gives, and hold it to the fiducial."""
        self._remark(tracker)
        yield
        view = yield from self._history.view(self._fit_from)
        marks = self._history.marks_in(view)
        if len(marks) < FEWEST_BEATS or self._suspended or self._auditor.echoes:
            return
        yield
        view = trusted(tracker.model, view, marks)
        if view.calm.mean() < 0.5:
            return
        if not (yield from self._is_heart(view, marks, tracked=True)):
            self.tracker, self._served = None, 0.0
            return
        singles = drop_second_sounds(view, marks)
        shift, similarity, _ = yield from self.fiducial.near(view, marks)
        if len(singles) < len(marks) or similarity < OTHER or abs(shift) > 2:
            yield from self._place(view, singles)
            return
        if not (yield from self.fiducial.keeps_phase(view, marks, shift)):
            self._suspended, self._served = True, 0.0
            return
        if similarity < FRESH or self.fiducial.is_young(self._history.count):
            yield from self.fiducial.renew(view, marks, shift, self._history.count)
        tracker.model, self._period = (yield from fit(view, marks)), period_of(marks)
        tracker.aim(LEAD + shift)

    def _search(self, length: int, needed_nats: float) -> Job[None]:
        if self._history.count - self._first < BRIEF:
            return
        view = yield from self._history.view(max(self._first, self._history.count - length))
        if is_tone(view):
            return
        marks, nats = yield from search(view)
        needed_nats = max(needed_nats, BESIDE_MACHINE_NATS * self._machines.follows)
        if nats < needed_nats or not (yield from self._is_heart(view, marks, tracked=False)):
            return
        recovering = bool(self._passed) and self._history.count - self._passed[-1] < 1.5 * self._period
        served = recovering or 3 * sum(frame > view.start for frame in self._pulses) > len(marks)
        other_rate = not 2 / 3 < self._period / period_of(marks) < 3 / 2
        if other_rate and self.fiducial.pulses >= PROVING_BEATS and view.calm.mean() < CALM:
            return  # a movement leaves too little to tell a new rate from the beat's own ringing
        if not served or self._suspended or (nats > STRONG_NATS and other_rate):
            yield from self._place(view, marks)

    def _is_heart(self, view: View, marks: Marks, tracked: bool) -> Job[bool]:
        """If these are a machine's strokes, they are cancelled from now on, and the search begins anew."""
        verdict = yield from self._machines.judge(view.times_s[marks], tracked)
        if verdict == "new machine":
            self._first, self._tries = self._history.count, 0
            if tracked:
                self.fiducial.drop(self._first)
        return verdict == "heart" or (verdict == "unsure" and tracked)

    def _place(self, view: View, marks: Marks) -> Job[None]:
        """Track these beats, which may be marked anywhere: from the known fiducial if that can be found."""
        fiducial, shift = self.fiducial, math.inf
        if fiducial.pulses:
            shift = yield from fiducial.find(view, marks)
            shift = shift if math.isfinite(shift) else self._shift_of_pulses(view, marks)
        if math.isfinite(shift) and (yield from fiducial.keeps_phase(view, *_moved(view, marks, shift))):
            yield from self._adopt(view, marks, shift)
            return
        if fiducial.pulses >= PROVING_BEATS:
            self._suspended |= math.isfinite(shift)
            recent = marks[marks + view.start > self._sure_at]
            if len(recent) < FEWEST_BEATS or np.ptp(recent) < SHORT / 2:
                return
            yield
            if self._history.count - self._sure_at < (GONE if is_steady(view, recent[-8:]) else 1.5 * GONE):
                return
            if math.isfinite(shift := fiducial.bridge(view, recent[-8:], self._history.count)):
                yield from self._adopt(view, marks, shift)
                return
        yield from self._choose(view, marks)

    def _choose(self, view: View, marks: Marks) -> Job[None]:
        """Track these beats from a new fiducial."""
        if lead := silent_lead(view, marks):  # too few beats as yet, so the start counts from there
            self._first, self._tries = view.start + lead, 0
            return
        # Marks that were aligned on the second sound blur the first, so align again and look again.
        shift = yield from fiducial_shift(view, marks, self._landmark)
        marks = yield from refine(view, _moved(view, marks, shift)[0])
        if len(marks) < FEWEST_BEATS:
            return
        shift = yield from fiducial_shift(view, marks, self._landmark)
        if len(_moved(view, marks, shift)[0]) < FEWEST_BEATS:
            return
        self.fiducial.drop(self._history.count)
        self.tracker, self._auditor, self._machines.drifts = None, Auditor(), False
        self._pulses.clear()
        self._passed.clear()
        yield from self._adopt(view, marks, shift)

    def _shift_of_pulses(self, view: View, marks: Marks) -> float:
        """How far after these marks the pulses lay, if they kept to one lag. Infinity if they did not."""
        pulses = np.array([frame - view.start for frame in self._passed if frame > view.start])
        if len(pulses) < FEWEST_BEATS or self._suspended or self._history.count - self._passed[-1] > BRIEF:
            return math.inf
        lags = pulses - marks[abs(pulses[:, None] - marks).argmin(axis=1)]
        agreeing = lags[abs(lags - quantile(lags)) <= 2]
        return float(agreeing.mean()) if len(agreeing) >= max(FEWEST_BEATS, len(lags) / 2) else math.inf

    def _adopt(self, view: View, marks: Marks, shift: float) -> Job[None]:
        """Start a tracker whose fiducial lies `shift` frames after these marks.

        It starts a little in the past, so that it knows the phase by now.
        """
        marks, shift = _moved(view, marks, shift)
        if len(marks) < FEWEST_BEATS:
            return
        yield from self.fiducial.renew(view, marks, shift, self._history.count)
        yield
        history, marks = self._history, add_premature(view, marks)
        model = yield from fit(view, marks)
        yield
        tracker = BeatTracker(model, marks, history.count - CATCH_UP)
        tracker.aim(LEAD + shift)
        while tracker.frame + 1 < history.count:
            yield
            for raw, power, _ in history.since(tracker.frame + 1).T[:CATCH_UP_SLICE].tolist():
                if tracker.step(raw, power):
                    tracker.called = tracker.frame
        if self.tracker:
            tracker.called = max(tracker.called, self.tracker.called)
        self.tracker, self._fit_from, self._period = tracker, view.start, period_of(marks)
        self._served, self._sure_at, self._suspended = 0.85, history.count, False
        self._auditor.failed = False
        history.remark(0, (marks + view.start).tolist())


def _moved(view: View, marks: Marks, shift: float) -> tuple[Marks, float]:
    """The marks moved by the whole frames of `shift`, and the fraction that is left."""
    return inside(view, marks + round(shift)), shift - round(shift)
