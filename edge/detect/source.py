"""Turns one sensor's samples into beats: it decimates, cancels noise, checks for faults, and detects."""

import math
from collections import deque

from edge.channels import Stream
from edge.conditions import Condition, message
from edge.detect.detector import Detection
from edge.detect.events import Beat, Health, SourceState
from edge.detect.guard import Guard, Verdict
from edge.detect.intake import Intake
from edge.detect.partner import Partner, SecondLead
from edge.detect.rate import RateMeter
from edge.detect.reference import NoiseReference, uncancelled
from edge.detect.settings import DetectSettings
from edge.dsp.cancel import CANCELLERS
from edge.dsp.types import Block, Row
from edge.sensors import SENSORS

HEALTH_EVERY_S = 0.25
FOLLOWING = 0.88  # with less quality, a detector may be following only some beats of too fast a rhythm
WITNESSED_S = 40.0  # the other sensors' beats are kept for this long
LATE_S = 0.012  # a beat that the guard has held back for longer is withheld


def _partner(stream: Stream, settings: DetectSettings, rate_hz: float) -> Partner:
    paired, cancels = len(stream.channels) > 1, SENSORS[stream.name].cancels
    if paired and not cancels:
        return SecondLead(rate_hz, stream.channels[1])
    if paired and settings.canceller != "off":
        return NoiseReference(rate_hz, stream.channels[1], CANCELLERS[settings.canceller](rate_hz))
    partner = Partner()
    if cancels:
        partner.limit = uncancelled("the canceller is off" if paired else "no reference channel (mono)")
    return partner


class Source:
    """A source's events depend on the samples alone, not on how they were cut into blocks."""

    def __init__(self, stream: Stream, settings: DetectSettings, start_row: int = 0) -> None:
        self.name = stream.name
        factor = max(1, int(stream.rate_hz / SENSORS[self.name].working_rate_hz + 0.01))
        self.rate_hz = stream.rate_hz / factor
        self.start_s = start_row / stream.rate_hz
        self._stream = stream
        self._intake = Intake(factor, len(stream.channels))
        self._partner = _partner(stream, settings, self.rate_hz)
        self._detector = settings.detector(self.name)(self.rate_hz, self._partner.leads)
        self._guard = Guard(self.rate_hz, self._detector.tip_s)
        self._meter = RateMeter(self.rate_hz, self._detector.rates_bpm)
        self._health_every = round(HEALTH_EVERY_S * self.rate_hz)
        self._state: SourceState = "learning"
        self._count = self._withheld = 0
        self._plain_until = 0  # before this count, a good sample without a beat needs no report
        self._waiting: tuple[Detection, float] | None = None  # a beat, and when it was found
        self._locked = False  # whether the detector was locked when `_conclude` last ran
        self._events: list[Beat | Health] = []  # what the last block showed
        self.cleaned: list[float] = []  # that block's first channel after cancelling, with NaN for faults

    @property
    def quiet_s(self) -> float:
        """For this long after the stream's next row, no beat that may pulse can be due."""
        if self._waiting or self._withheld:
            return 0.0
        return max(0.0, self._detector.quiet_s - 1 / self.rate_hz)

    def witness(self, beat: Beat) -> None:
        """Take a beat that another sensor trusts. It may come before this source's own rows of that time."""
        beats_s = self._detector.witnesses.setdefault(beat.source, deque())
        beats_s.append(beat.ready_s - self.start_s)
        while beats_s and beats_s[0] < self._count / self.rate_hz - WITNESSED_S:
            beats_s.popleft()

    def relearn(self) -> None:
        self._guard.relearn()
        self._partner.relearn()
        self._detector.relearn()

    def push(self, block: Block) -> list[Beat | Health]:
        self.cleaned, self._events = [], []
        if len(block):
            raw, filtered = self._intake.push(block)
            for n in range(len(filtered)):
                self._step(raw[n], filtered[n])
        return self._events

    def _step(self, raw: Row, filtered: Row) -> None:
        partner, found = self._partner, None
        sample = partner.step(raw, filtered)
        value = sample[0]
        self._meter.samples.append(value)
        if partner.spoils:
            self._release("noisy")
        verdict = self._guard.step(raw[0], partner.onset)
        usable = verdict == "good" or verdict == "suspect"
        self.cleaned.append(value if usable else math.nan)
        if not usable:
            partner.see_fault()
        if usable and not partner.veto:
            if self._withheld:
                self._detector.resume(self._withheld / self.rate_hz)
                self._withheld = 0
            found = self._detector.step(sample)
        else:
            self._withheld += 1
        plain = verdict == "good" and not (partner.suspect or partner.wary or partner.veto)
        if found or not plain or self._count >= self._plain_until or self._detector.locked != self._locked:
            self._conclude(verdict, found, usable, plain)
        self._count += 1

    def _conclude(self, verdict: Verdict, found: Detection | None, usable: bool, plain: bool) -> None:
        """Report what this sample has changed."""
        partner, count, every = self._partner, self._count, self._health_every
        if found:
            self._release("late")
            self._waiting = found, self._now_s
        self._locked, sound = self._detector.locked, usable and not (partner.wary or partner.veto)
        state: SourceState = "locked" if self._locked and not self._meter.beyond else "learning"
        if not sound:
            state = "noisy" if verdict == "good" or verdict == "suspect" else verdict
        if state != self._state or count % every == 0:
            self._state = state
            self._meter.advance(count, self._detector.locked and self._detector.quality > FOLLOWING)
            self._events.append(self._health())
        if plain or not sound:
            self._release("" if sound else state)
        self._plain_until = count - count % every + every if plain else 0

    @property
    def _now_s(self) -> float:
        return self.start_s + self._count / self.rate_hz

    def _release(self, reason: str) -> None:
        """Report the waiting beat, if there is one, whether it may pulse or not."""
        if not self._waiting:
            return
        (found, found_s), self._waiting = self._waiting, None
        now_s, due_s, detector = self._now_s, found_s + found.wait_s, self._detector
        reason = reason or ("late" if now_s - due_s > LATE_S else "unsure" if found.unsure else "")
        beat_s, ready_s = found_s - found.ago_s, max(now_s, due_s) + self._stream.latency_s
        quality = detector.quality if found.risk is None else 1 - found.risk
        beat = Beat(self.name, beat_s, now_s, ready_s, quality, detector.fiducial, reason)
        self._events.append(beat)
        if detector.locked and not reason:
            self._partner.see_beat()
            self._meter.beats.append(self._count)

    def _health(self) -> Health:
        partner, detector = self._partner, self._detector
        quality = detector.quality if self._state in ("locked", "learning") else 0.0
        rate = Condition("rate", self.name, self._meter.beyond) if self._meter.beyond else None
        tips = Condition("tips", self.name) if self._guard.clipping else None
        # A dead reference is the cause of any fault of the canceller's, and so is named first.
        found = (
            partner.fault and partner.limit,
            partner.fault,
            rate,
            detector.condition,
            tips,
            partner.limit,
        )
        conditions = tuple({it.code: it for it in found if it}.values())
        note = message(conditions[0]) if conditions else ""
        figures = (quality, detector.fiducial, partner.attenuation_db)
        return Health(self.name, self._now_s, self._state, *figures, note, conditions)
