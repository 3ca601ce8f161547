"""A short-axis slice of the chest, drawn from ellipses, and how its heart beats.

Places are in millimetres from the centre of the slice, and y points down.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from edge.analysis.hindsight import running_median
from edge.dsp.types import Floats

Images = NDArray[np.float32]
Spectra = NDArray[np.complex64]
Pair = tuple[float, float]

MUSCLE, BLOOD, FAT = np.eye(3, dtype=np.float32)  # A pixel is a mixture of these.
SSFP_SIGNALS = np.array([0.25, 0.85, 1.0], np.float32)  # Blood is bright in a balanced cine.
LEVELS = 25  # The wall moves a sixth of a pixel between two levels of contraction, so they interpolate.
VENTRICLE_MM = (18.0, -14.0)  # This is the centre of the left ventricle.
CAVITY_MM, WALL_MM = (26.0, 18.5), (35.0, 32.0)  # These are its radii, relaxed and contracted.
BREATH_MM = (2.0, 9.0)  # A full breath moves the heart and liver this far.
VIEW_MM = (-62.0, 74.0, -72.0, 48.0)  # The view that is scored has these left, right, top and bottom edges.
NOISE = 0.012  # This SD in a pixel gives blood an SNR of 70.
# Weissler's regression: from Q to the closing of the aortic valve takes 546 ms, less 2.1 ms for each bpm.
SYSTOLE_S, SYSTOLE_S_PER_BPM = 0.546, 0.0021
SYSTOLE_RANGE_BPM = (40.0, 170.0)
Q_TO_R_S = 0.04
# The rest are round figures for a healthy adult.
EJECTION_AT_S = 0.05  # Ejection begins this long after R.
RELAXATION_S = 0.06  # Both valves are shut for so long.
FILLING_S = 0.17
KICK_S, KICK = 0.14, 0.2  # The atria add the last fifth of the filling.
ECTOPIC_PEAK = 0.7  # An ectopic beat reaches this share of a normal contraction.
ECTOPIC_LATE_S = 0.06  # Its wide QRS delays the ejection.
PREMATURE_SHARE = 0.8  # A beat is ectopic if it comes before this share of the usual interval.


class Matrix(NamedTuple):
    """The pixels of an image, with the centre of the slice at [rows // 2, columns // 2]."""

    rows: int
    columns: int
    pixel_mm: float

    @property
    def x_mm(self) -> Floats:
        return np.asarray((np.arange(self.columns) - self.columns // 2) * self.pixel_mm)

    @property
    def y_mm(self) -> Floats:
        return np.asarray((np.arange(self.rows) - self.rows // 2) * self.pixel_mm)

    @property
    def view(self) -> tuple[slice, slice]:
        left, right = np.searchsorted(self.x_mm, VIEW_MM[:2])
        top, bottom = np.searchsorted(self.y_mm, VIEW_MM[2:])
        return slice(top, bottom), slice(left, right)

    def noise(self) -> Images:
        """The noise in the view. It is the same in every scan, so two images differ by their timing alone."""
        whole = np.random.default_rng(0).normal(0, NOISE, (self.rows, self.columns))
        return whole.astype(np.float32)[self.view]


class Imaging:
    """What the images of a sequence look like. By default, its signals are those of a balanced cine."""

    title: str
    matrix: Matrix
    levels: Pair = (float(SSFP_SIGNALS[0]), float(SSFP_SIGNALS[1]))  # Muscle and blood have these signals.
    greys: Pair = (0.0, 1.0)  # These signals are shown as black and as white.


def chest(matrix: Matrix) -> Images:
    """What never moves, as rows by columns by tissues."""
    image = np.zeros((matrix.rows, matrix.columns, 3), np.float32)
    _paint(image, matrix, (0, 0), (152, 124), 0.8 * FAT)
    _paint(image, matrix, (0, 0), (144, 117), 1.1 * MUSCLE)
    _paint(image, matrix, (0, 0), (130, 104), 0 * MUSCLE)  # the lungs
    _paint(image, matrix, (88, 42), (11, 11), 0.9 * BLOOD)  # the aorta
    return image * _texture(matrix)


def organs(matrix: Matrix) -> Images:
    """What the breath moves, as levels of contraction by rows by columns by tissues."""
    images = np.zeros((LEVELS, matrix.rows, matrix.columns, 3), np.float32)
    x, y = VENTRICLE_MM
    _paint(images, matrix, (-14, 58), (76, 33), 1.3 * MUSCLE)  # the liver
    for image, level in zip(images, np.linspace(0, 1, LEVELS), strict=True):
        cavity, wall = (float(np.interp(level, (0, 1), radii)) for radii in (CAVITY_MM, WALL_MM))
        right, size = (x - 30 + 4 * level, y - 2), np.array([36 - 8 * level, 35 - 6 * level])
        _paint(image, matrix, (x, y), (wall + 2.5, wall + 2.5), 0.6 * FAT)
        _paint(image, matrix, right, size + 3.5, MUSCLE)
        _paint(image, matrix, right, size, 0.9 * BLOOD)
        _paint(image, matrix, (x, y), (wall, wall), MUSCLE)
        _paint(image, matrix, (x, y), (cavity, cavity), BLOOD)
        for angle in (-0.6, 1.0):  # the papillary muscles
            centre = (x + (cavity - 2) * np.cos(angle), y + (cavity - 2) * np.sin(angle))
            _paint(image, matrix, centre, (4.5, 4.5), MUSCLE)
    return images * _texture(matrix)


def nearest_levels(contraction: Floats) -> tuple[NDArray[np.intp], Images]:
    """The level below each contraction, and the share of the one above."""
    places = contraction * (LEVELS - 1)
    below = np.minimum(places.astype(np.intp), LEVELS - 2)
    return below, (places - below).astype(np.float32)


def breath_shift(inspiration: Floats, kx_per_mm: Floats, ky_per_mm: Floats) -> Spectra:
    """The factor in k-space that moves the organs with the breath."""
    radians = -2 * np.pi * inspiration * (BREATH_MM[0] * kx_per_mm + BREATH_MM[1] * ky_per_mm)
    single = radians.astype(np.float32)  # numpy's sines are ten times as fast in single precision
    return np.asarray(np.cos(single) + 1j * np.sin(single), np.complex64)


def _paint(image: Images, matrix: Matrix, centre_mm: Pair, radii_mm: Pair | Floats, tissue: Images) -> None:
    """An ellipse over what is there, its edge shared out over one pixel."""
    x, y = (matrix.x_mm - centre_mm[0]) / radii_mm[0], (matrix.y_mm - centre_mm[1]) / radii_mm[1]
    rows, columns = (slice(*np.searchsorted(axis, (-1.5, 1.5))) for axis in (y, x))
    inside_mm = (1 - np.hypot(x[columns], y[rows, None])) * min(radii_mm)
    cover = np.clip(0.5 + inside_mm / matrix.pixel_mm, 0, 1).astype(np.float32)
    image[..., rows, columns, :] += cover[..., None] * (tissue - image[..., rows, columns, :])


def blurred(images: Images, sd: float, reach: int) -> Images:
    """A Gaussian filter over the last two axes, without the `reach` pixels at each edge that it cannot fill.

    As two matrix products it is quicker than scipy.ndimage, whose import alone takes as long as a replay.
    """
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sd) ** 2)
    down, across = (
        np.array([np.convolve(row, weights / weights.sum(), "valid") for row in np.eye(n)], np.float32)
        for n in images.shape[-2:]
    )
    return np.asarray(down.T @ images @ across)


@cache
def _texture(matrix: Matrix) -> Images:
    """Tissue is never quite even."""
    noise = np.random.default_rng(1).normal(size=(matrix.rows, matrix.columns))
    field = blurred(np.pad(noise, 6, "symmetric").astype(np.float32), 1.5, 6)
    return np.asarray(1 + 0.02 * field / field.std(), np.float32)[..., None]


def usual_intervals(times_s: Floats) -> Floats:
    """The running median of the mean of two intervals, in which an early beat and its pause cancel out."""
    pairs_s = np.pad((times_s[2:] - times_s[:-2]) / 2, 1, mode="edge")
    return running_median(pairs_s, 4)


def premature(times_s: Floats) -> NDArray[np.bool_]:
    """Which of three or more beats came early. The first has no interval, so its pause tells."""
    shares = np.diff(times_s) / usual_intervals(times_s)[1:]
    return np.asarray(np.append(2 - shares[0], shares) < PREMATURE_SHARE)


class BeatingHeart:
    """Follows three or more R times, and a breath of 0 (out) to 1 (in) if `breath` has times and values."""

    def __init__(self, beats_s: Floats, breath: tuple[Floats, Floats] | None = None) -> None:
        self.beats_s, self.breath, self.ectopic = beats_s, breath, premature(beats_s)
        before_s = np.diff(beats_s, prepend=2 * beats_s[0] - beats_s[1])
        # The regression is for steady rates; a single odd interval moves the systole only part of the way.
        rates_bpm = np.clip(120 / (before_s + usual_intervals(beats_s)), *SYSTOLE_RANGE_BPM)
        self._starts_s = np.maximum.accumulate(beats_s + EJECTION_AT_S + ECTOPIC_LATE_S * self.ectopic)
        self._ejections_s = SYSTOLE_S - SYSTOLE_S_PER_BPM * rates_bpm - Q_TO_R_S - EJECTION_AT_S
        self._peaks = np.where(self.ectopic, ECTOPIC_PEAK, 1.0)
        # No P wave comes before an ectopic beat, nor after the last.
        self._kicks_s = np.append(np.where(self.ectopic, np.inf, beats_s - KICK_S)[1:], np.inf)
        # An early beat starts from a ventricle that has not filled.
        self._onsets = np.append(0.0, self._filling(self._starts_s[1:], np.arange(len(beats_s) - 1)))

    @classmethod
    def steady(cls, start_s: float, stop_s: float, interval_s: float) -> Self:
        """The ideal patient for a stretch and some beats around it: a metronome that does not breathe."""
        return cls(np.arange(start_s - 3 * interval_s, stop_s + 6 * interval_s, interval_s))

    def interval_s(self, start_s: float, stop_s: float) -> float:
        """The usual interval in a stretch, or just before it if the stretch has no beat."""
        first, last = np.searchsorted(self.beats_s, (start_s, stop_s))
        return float(np.median(usual_intervals(self.beats_s)[max(first - 1, 0) : last + 1]))

    def contraction(self, times_s: Floats) -> Floats:
        """0 at a normal end-diastole, 1 at a normal end-systole."""
        beats = np.maximum(np.searchsorted(self._starts_s, times_s) - 1, 0)
        ejected = _ramp((times_s - self._starts_s[beats]) / self._ejections_s[beats])
        return np.asarray(self._onsets[beats] * (1 - ejected) + self._filling(times_s, beats) * ejected)

    def inspiration(self, times_s: Floats) -> Floats:
        return np.asarray(np.interp(times_s, *self.breath)) if self.breath else np.zeros_like(times_s)

    def _filling(self, times_s: Floats, beats: NDArray[np.intp]) -> Floats:
        opens_s = self._starts_s[beats] + self._ejections_s[beats] + RELAXATION_S
        passive = KICK + (self._peaks[beats] - KICK) * (1 - _ramp((times_s - opens_s) / FILLING_S))
        kicked = _ramp((times_s - np.maximum(self._kicks_s[beats], opens_s)) / KICK_S)
        return np.asarray(passive * (1 - kicked))


def _ramp(share: Floats) -> Floats:
    """From 0 to 1, with no corner at either end."""
    share = np.clip(share, 0, 1)
    return share * share * (3 - 2 * share)
