"""Segmented Cartesian scans: each heartbeat fills some lines of k-space, at times set by the pulses alone.

Field of view, echo time, inversion time and duration are from table 2 of Martinek et al., IEEE Access, 2020.
It gives no matrix, line order or frame count, so those are common clinical values.
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import fft

from edge.analysis.cine import phantom
from edge.analysis.cine.phantom import BeatingHeart, Images, Matrix, Spectra
from edge.dsp.types import Floats

FRAMES = 25
OVERRUN = 1.5  # A cycle that lasts so many usual intervals has lost a pulse, and is taken again.
WINDOW = 0.85  # A prospective cine covers this share of the interval.
INVERSION_S = 0.27
READOUT_AT = 0.75  # At this share of the interval, in mid-diastole, the heart rests.
# These are muscle, blood and fat after contrast. The inversion time nulls the first.
T1_S = np.array([0.4, 0.28, 0.35])


class Schedule(NamedTuple):
    times_s: Floats  # Each line is read at this time; the axes are frames and lines.
    signals: Floats  # Each line has a signal for each of the scan's components.
    end_s: float


class Acquired(NamedTuple):
    frames: Images  # They show the view around the heart.
    duration_s: float


class SegmentedScan(phantom.Imaging, ABC):
    """A protocol that the operator has fitted to a heart with this mean interval."""

    nominal_s: float
    repetition_s: float  # The time from line to line is twice the echo time.
    beats_a_segment = 1
    components: Images  # This maps the tissues to the parts whose signal may vary from line to line.

    def __init__(self, interval_s: float) -> None:
        self.interval_s = interval_s
        self.segments = max(2, round(self.nominal_s / (self.beats_a_segment * interval_s)))
        # Interleaved: neighbouring lines come from successive beats.
        place, self._segment = np.divmod(np.arange(self.matrix.rows), self.segments)
        self._offsets_s = (place - place.max() / 2) * self.repetition_s
        self._noise = self.matrix.noise()

    @classmethod
    @cache
    def _spectra(cls) -> tuple[Spectra, Spectra, Spectra]:
        """The chest, the organs, and the organs again for a breath to shift, each by lines and components.

        A line is read in an instant, so the first two are kept as the view's columns, and not by frequency.
        """
        chest, organs = (
            np.asarray(fft.fftshift(fft.fft(draw(cls.matrix) @ cls.components, axis=-3), -3), np.complex64)
            for draw in (phantom.chest, phantom.organs)
        )
        columns = cls.matrix.view[1]
        return chest[:, columns], organs[:, :, columns].copy(), organs

    def acquire(self, heart: BeatingHeart, pulses_s: Floats, start_s: float) -> Acquired | None:
        """The images of one scan, or None if the pulses end before the scan does."""
        if not (schedule := self._schedule(pulses_s[pulses_s >= start_s])):
            return None
        below, share = phantom.nearest_levels(heart.contraction(schedule.times_s))
        lines, (chest, in_view, whole) = np.arange(self.matrix.rows), self._spectra()
        organs = whole if heart.breath else in_view
        data = organs[below, lines]
        data += share[..., None, None] * (organs[below + 1, lines] - data)
        if heart.breath:
            ky, kx = (fft.fftfreq(n, self.matrix.pixel_mm).astype(np.float64) for n in self.matrix[:2])
            inspiration = heart.inspiration(schedule.times_s)[..., None]
            shift = phantom.breath_shift(inspiration, kx, fft.fftshift(ky)[:, None])[..., None]
            moved = fft.ifft(fft.fft(data, axis=2) * shift, axis=2)
            data = np.asarray(moved[:, :, self.matrix.view[1]], np.complex64)
        data += chest
        data *= schedule.signals[:, None].astype(np.float32)
        images = fft.ifft(fft.ifftshift(data.sum(axis=-1), 1), axis=1)[:, self.matrix.view[0]] + self._noise
        return Acquired(self._shown(np.asarray(images)), schedule.end_s - start_s)

    @abstractmethod
    def _schedule(self, pulses_s: Floats) -> Schedule | None: ...

    @abstractmethod
    def _shown(self, images: Spectra) -> Images: ...

    def _heard(self, pulses_s: Floats, busy_s: float) -> Floats:
        """The first pulses that find the scanner waiting, as many as the scan needs."""
        heard: list[float] = []
        for time_s in pulses_s.tolist():
            if len(heard) == self.segments * self.beats_a_segment:
                break
            if not heard or time_s >= heard[-1] + busy_s:
                heard.append(time_s)
        return np.array(heard)


class RetrospectiveCine(SegmentedScan):
    """Repeats a segment until the next pulse, and stretches each cycle over the frames."""

    title = "TrueFISP cine, retrospectively gated"
    matrix = Matrix(156, 186, 340 / 186)  # 340 by 285 mm
    nominal_s, repetition_s = 12.0, 0.0028
    components = phantom.SSFP_SIGNALS[:, None]

    def _schedule(self, pulses_s: Floats) -> Schedule | None:
        if len(lengths_s := np.diff(pulses_s)) < self.segments:
            return None
        usual_s = max(self.interval_s, float(np.median(lengths_s[: self.segments])))
        if len(kept := np.flatnonzero(lengths_s < OVERRUN * usual_s)[: self.segments]) < self.segments:
            return None
        cycles = kept[self._segment]
        times_s = pulses_s[cycles] + lengths_s[cycles] * np.arange(FRAMES)[:, None] / FRAMES
        return self._steady_state(times_s, pulses_s[kept[-1] + 1])

    def _steady_state(self, times_s: Floats, end_s: float) -> Schedule:
        return Schedule(times_s + self._offsets_s, np.ones((self.matrix.rows, 1)), float(end_s))

    def _shown(self, images: Spectra) -> Images:
        return np.asarray(np.abs(images), np.float32)


class ProspectiveCine(RetrospectiveCine):
    """Takes its frames at fixed times after a pulse, and is deaf to pulses until the last is done."""

    title = "TrueFISP cine, prospectively triggered"

    def _schedule(self, pulses_s: Floats) -> Schedule | None:
        window_s = WINDOW * self.interval_s
        if len(heard_s := self._heard(pulses_s, window_s)) < self.segments:
            return None
        frames_s = np.linspace(-self._offsets_s[0], window_s + self._offsets_s[0], FRAMES)
        return self._steady_state(heard_s[self._segment] + frames_s[:, None], heard_s[-1] + window_s)


class InversionRecovery(SegmentedScan):
    """One diastolic frame. Every second pulse starts an inversion; in the beat between, spins recover."""

    title = "PSIR, on every second beat"
    matrix = Matrix(144, 192, 350 / 192)  # 350 by 263 mm
    nominal_s, repetition_s, beats_a_segment = 11.0, 0.003, 2
    components = np.eye(3, dtype=np.float32)
    greys = (-0.3, 1.0)
    _GAIN = 3.5  # This makes blood about as bright as in the cine.

    def __init__(self, interval_s: float) -> None:
        super().__init__(interval_s)
        muscle, blood, _ = self._signals(np.full(2, 2 * interval_s))[-1]
        self.levels = (float(muscle), float(blood))

    def _schedule(self, pulses_s: Floats) -> Schedule | None:
        readout_s = max(INVERSION_S, READOUT_AT * self.interval_s)
        heard_s = self._heard(pulses_s, readout_s + self._offsets_s.max())
        if len(heard_s) < 2 * self.segments:
            return None
        shots_s = heard_s[::2]
        signals = self._signals(np.diff(shots_s, prepend=shots_s[0] - 2 * self.interval_s))
        times_s = shots_s[self._segment] + readout_s + self._offsets_s
        return Schedule(times_s[None], signals[self._segment], float(heard_s[-1] + readout_s))

    def _signals(self, gaps_s: Floats) -> Floats:
        """Each tissue's magnetisation at the inversion time, from the steady state and each shot's gap."""
        before, signals = np.tanh(self.interval_s / T1_S), []
        for gap_s in gaps_s:
            before = 1 - (1 + before) * np.exp(-gap_s / T1_S)
            signals.append(1 - (1 + before) * np.exp(-INVERSION_S / T1_S))
        return np.asarray(self._GAIN * np.array(signals))

    def _shown(self, images: Spectra) -> Images:
        return np.asarray(images.real, np.float32)  # The image is phase-sensitive, so the sign is kept.


SEQUENCES: dict[str, type[SegmentedScan]] = {
    "cine": RetrospectiveCine,
    "prospective": ProspectiveCine,
    "psir": InversionRecovery,
}
