"""Learns the person's usual beat outside the bore, and uses it to find the beats inside."""

from bisect import bisect, insort
from dataclasses import dataclass

import numpy as np

from edge.analysis.hindsight import filled
from edge.dsp.ring import RingBuffer
from edge.dsp.types import Floats, Indices
from edge.errors import PadgateError
from edge.magnet.removal.traces import excerpt, laid, match, peaks_above, sameness, smooth, taper

QRS_HALF_S = 0.05
SHARP_S = (0.005, 0.012)  # The difference of these two Gaussians passes about 12 to 35 Hz.
SMOOTH_S = 0.004  # This Gaussian leaves out mains hum and muscle noise.
BEFORE_S, AFTER_S, AT_INTERVAL_S = 0.3, 0.55, 0.85  # A beat runs from P to T, and shrinks at faster rates.
REFRACTORY_S = 0.22
LEAST_BEATS = 6
SAME_KIND = 0.85  # Two QRS complexes of one kind correlate at least this well.


class BaselineError(PadgateError):
    """The stretch outside the bore cannot be used."""


def sharp(rows: Floats, rate_hz: float) -> Floats:
    """Filters the rows to the band in which a QRS stands out from the MHD wave."""
    return smooth(rows, SHARP_S[0] * rate_hz) - smooth(rows, SHARP_S[1] * rate_hz)


class Baseline:
    """The person's median beat outside the bore, and how much the beats vary about it."""

    def __init__(self, rows: Floats, rate_hz: float) -> None:
        self.rate_hz, self.leads = rate_hz, rows.shape[1]
        self.half = round(QRS_HALF_S * rate_hz)
        whole = filled(rows)
        every, usual = _beats(whole, rate_hz)
        self.interval = float(np.median(np.diff(every)))  # It is in rows, and counts beats of any kind.
        shrink = min(1.0, self.interval / rate_hz / AT_INTERVAL_S)
        self.before, after = (round(s * shrink * rate_hz) for s in (BEFORE_S, AFTER_S))
        usual = _enough(usual[(usual >= self.before) & (usual < len(rows) - after)])
        beats = whole[usual[:, None] + np.arange(-self.before, after)]
        edge = self.half // 2
        first, last = beats[:, :edge].mean(axis=1), beats[:, -edge:].mean(axis=1)
        beats -= np.linspace(first, last, beats.shape[1], axis=1)
        self.beat: Floats = np.median(beats, axis=0) * taper(beats.shape[1], edge, edge)
        centre = slice(self.before - self.half, self.before + self.half + 1)
        self.qrs, self.sharp_qrs = self.beat[centre], sharp(self.beat, rate_hz)[centre]
        self.height = float(np.ptp(self.qrs, axis=0).max())
        self.spread: Floats = self.beat.std(axis=0)
        scatter = (beats - self.beat)[:, centre.stop :]
        self.variance: Floats = np.median(
            [(smooth(one, SMOOTH_S * rate_hz) ** 2).mean(axis=0) for one in scatter], axis=0
        )

    def expected(self, beats: list[int], start: int, stop: int) -> Floats:
        """The outside beat at each of these R peaks, over rows `start` up to `stop`."""
        return laid(((row - self.before, self.beat) for row in beats), start, stop, self.leads)


def _beats(rows: Floats, rate_hz: float) -> tuple[Indices, Indices]:
    """The rows of all beats, and the R peaks of those of the commonest kind."""
    half, second = round(QRS_HALF_S * rate_hz), round(rate_hz)
    if len(rows) < 3 * second:
        _enough(np.empty(0, np.intp))
    band = sharp(rows, rate_hz)
    strength = np.sqrt(smooth((band**2).sum(axis=1, keepdims=True), half / 2)[:, 0])
    usual = float(np.median(np.maximum.reduceat(strength, np.arange(0, len(rows) - second, 2 * second))))
    every = peaks_above(strength, round(REFRACTORY_S * rate_hz), max(0.35 * usual, 1e-9 * np.abs(rows).max()))
    every = _enough(every[(every >= 3 * half) & (every < len(rows) - 3 * half)])
    around, shifts = np.arange(-half, half + 1), np.arange(-2 * half, 1)
    groups = []
    for row in every[np.linspace(0, len(every) - 1, 7).astype(int)]:
        correlation = match(band, band[row + around])[0][every[:, None] + shifts]
        alike = (every + correlation.argmax(axis=1) - half)[correlation.max(axis=1) > SAME_KIND]
        groups.append(alike[[sameness(rows[at + around], rows[row + around]) > SAME_KIND for at in alike]])
    # In bigeminy the two kinds are equally common, and the normal kind comes after the longer interval.
    most = max(map(len, groups))
    waits = np.diff(every, prepend=every[0])
    common = [group for group in groups if len(group) >= 0.7 * most]
    kind = _enough(max(common, key=lambda group: np.interp(group, every, waits).sum()))
    mean = rows[kind[:, None] + around].mean(axis=0)
    swing = np.abs(mean - np.linspace(mean[0], mean[-1], len(mean)))
    return every, kind + int(swing.max(axis=1).argmax()) - half


def _enough(beats: Indices) -> Indices:
    if len(beats) < LEAST_BEATS:
        raise BaselineError(
            f"the stretch outside the bore holds fewer than {LEAST_BEATS} like heartbeats; "
            "check the electrodes and take 10 s or more"
        )
    return beats


KEPT_S = 80.0  # This much ECG holds the beats that the wave is learned from, down to 25 a minute.
WAVE_S = 0.9  # A wave lasts this long, from the start of its QRS.
RIVAL_S = 0.1  # Of two matches this near, the better one is the beat.
MARGIN_S = 0.05  # The filters need this long to settle.
QRS_CORRELATION = 0.75
HEAD_S = (0.1, 0.4)  # A wave is recognised by its head, which is the time of ejection.
HEAD_CORRELATION, HEAD_LEAST_SIZE = 0.65, 0.5
LEAST_QRS = 0.3  # A beat of another shape needs this share of the normal QRS's height.
MOST_OTHER_SIZE = 1.25
SLOPE_S = 0.008


@dataclass
class Heartbeat:
    row: int  # The R peak lies at this row.
    normal: bool  # Its QRS is like the one outside.
    wave: Floats  # Its MHD wave begins with the QRS.
    gain: float


class BeatBuffer:
    """Finds a normal beat by its QRS, and any other by the MHD wave that follows it."""

    def __init__(self, baseline: Baseline) -> None:
        self.baseline = baseline
        self.ecg = RingBuffer(self.rows(KEPT_S), baseline.leads)
        self.found: list[Heartbeat] = []
        self.template = np.zeros((self.rows(WAVE_S), baseline.leads))  # This is the usual wave.
        self.gain = 1.0  # The recent waves are this many times the template.
        self.searched = 0  # No more beats will be found before this row.
        self._normals_searched = 0
        self._reaches = baseline.half, self.rows(RIVAL_S), self.rows(MARGIN_S)

    def rows(self, seconds: float) -> int:
        return round(seconds * self.baseline.rate_hz)

    def push(self, rows: Floats) -> None:
        self.ecg.write(rows)
        self._find_normal()
        self._find_other()
        while self.found and self.found[0].row < self.ecg.oldest:
            del self.found[0]

    def waves(self, start: int, stop: int) -> Floats:
        half = self.baseline.half
        return laid(((b.row - half, b.wave) for b in self._since(start)), start, stop, self.baseline.leads)

    def excess(self, start: int, stop: int) -> Floats:
        """The ECG, with the outside beat subtracted at each normal beat."""
        normal = [beat.row for beat in self._since(start) if beat.normal]
        return excerpt(self.ecg, start, stop) - self.baseline.expected(normal, start, stop)

    def after(self, beat: Heartbeat) -> Heartbeat | None:
        return next((other for other in self.found if other.row > beat.row), None)

    def _since(self, row: int) -> list[Heartbeat]:
        """The beats that can reach as far as `row`, and all later ones."""
        return self.found[bisect(self.found, row - len(self.template), key=lambda beat: beat.row) :]

    def _find_normal(self) -> None:
        half, rival, margin = self._reaches
        first, last = self._normals_searched, self.ecg.count - rival - half - margin
        if last <= first:
            return
        start = first - rival - half - margin
        rows = excerpt(self.ecg, start, self.ecg.count) - self.waves(start, self.ecg.count)
        correlation, size = match(sharp(rows, self.baseline.rate_hz), self.baseline.sharp_qrs)
        score = correlation * 2 * np.abs(size) / (1 + size**2)  # It is 1 for the same shape and size.
        for at in peaks_above(score, rival, QRS_CORRELATION):
            row, qrs = start + half + int(at), rows[at : at + 2 * half + 1]
            # A wide QRS can have the sharp edge of a normal one, so its whole shape is compared too.
            if first <= row < last and sameness(qrs, self.baseline.qrs) > QRS_CORRELATION:
                self._add(row, True, self.gain)
        self._normals_searched = last

    def _find_other(self) -> None:
        half, rival, margin = self._reaches
        begins, ends = (self.rows(s) for s in HEAD_S)
        first, last = self.searched, self._normals_searched - ends - rival
        if last <= first:
            return
        self.searched = last
        if not self.template.any() or self.gain < HEAD_LEAST_SIZE:
            return
        start, stop = first - rival - half, self._normals_searched + margin
        rest = self.excess(start, stop) - self.waves(start, stop)
        correlation, size = match(
            self.slope(rest)[begins:], self.slope(self.gain * self.template)[begins:ends]
        )
        for at in peaks_above(correlation * (size > HEAD_LEAST_SIZE), rival, HEAD_CORRELATION):
            # With no QRS before it, the match is more likely a wide QRS itself, and must stay.
            row, qrs = start + int(at) + half, filled(rest[at : at + 2 * half + 1])
            if first <= row < last and np.ptp(qrs, axis=0).max() > LEAST_QRS * self.baseline.height:
                self._add(row, False, self.gain * min(float(size[at]), MOST_OTHER_SIZE))

    def slope(self, rows: Floats) -> Floats:
        """Waves are compared by their slopes, in which the baseline's wander and a T wave count little."""
        return np.asarray(np.gradient(smooth(rows, SLOPE_S * self.baseline.rate_hz), axis=0))

    def _add(self, row: int, normal: bool, gain: float) -> None:
        refractory = self.rows(REFRACTORY_S)
        if all(abs(row - beat.row) > refractory for beat in self._since(row)):
            insort(self.found, Heartbeat(row, normal, gain * self.template, gain), key=lambda beat: beat.row)
