"""A self-gated golden-angle radial cine, after Piekarski et al., J Cardiovasc Magn Reson, 2016.

Its timing, field of view and readout are the paper's. The image is plain gridding, not compressed sensing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from edge.analysis.beats import valley_runs
from edge.analysis.cine import phantom
from edge.analysis.cine.phantom import BeatingHeart, Images, Matrix, Spectra, premature, usual_intervals
from edge.dsp.types import Floats
from edge.formats.record import Channel

SCAN_S, REPETITION_S = 23.0, 0.0028
MATRIX = Matrix(128, 128, 320 / 128)
GOLDEN_ANGLE = math.pi * (math.sqrt(5) - 1) / 2  # 111.25 degrees
SAMPLES = 2 * MATRIX.columns  # A scanner oversamples its readout twofold.
FRAMES = 20  # Half of the spokes then still give each frame the 201 that the matrix needs.
END_SYSTOLE = 0.4  # The valley is put at this share of the cycle, so the first frame is near end-diastole.
FILLED = 0.27  # So much of a cycle after the valley, rapid filling is over and an ectopic beat may begin.
COIL_FALL = 0.04  # A full breath takes the organs away from the coil, and costs this share of their signal.
_NUFFT: dict[str, Any] = {"eps": 1e-3, "nthreads": 1, "upsampfac": 1.25}


class SelfGatedCine(phantom.Imaging):
    title, matrix = "Self-gated golden-angle radial cine", MATRIX


class Spokes(NamedTuple):
    times_s: Floats
    angles: Floats
    data: Spectra  # spokes by samples

    @property
    def motion(self) -> Floats:
        """The centre of k-space: the sum of the slice, which falls as bright blood leaves it."""
        return np.abs(self.data[:, SAMPLES // 2]).astype(np.float64)

    def valleys_s(self) -> Floats:
        runs = valley_runs(Channel.of("centre", 1 / REPETITION_S, self.motion))
        return np.asarray(self.times_s[0] + np.concatenate([np.empty(0), *runs]))


def acquire_spokes(heart: BeatingHeart, start_s: float) -> Spokes:
    numbers = np.arange(round(SCAN_S / REPETITION_S), dtype=np.float64)
    times_s, angles = start_s + numbers * REPETITION_S, numbers * GOLDEN_ANGLE % (2 * math.pi)
    ky, kx = _trajectory(angles)
    below, share = phantom.nearest_levels(heart.contraction(times_s))
    data = np.zeros(kx.shape, np.complex64)
    for level, image in enumerate(phantom.organs(MATRIX) @ phantom.SSFP_SIGNALS):
        weights = (below == level) * (1 - share) + (below + 1 == level) * share
        if len(used := np.flatnonzero(weights)):
            data[used] += weights[used, None] * _sample(image, ky[used], kx[used])
    if heart.breath:
        inspiration, per_mm = heart.inspiration(times_s)[:, None], 1 / (2 * math.pi * MATRIX.pixel_mm)
        data *= phantom.breath_shift(inspiration, per_mm * kx.astype(float), per_mm * ky.astype(float))
        data *= 1 - COIL_FALL * inspiration
    data += _sample(phantom.chest(MATRIX) @ phantom.SSFP_SIGNALS, ky, kx)
    return Spokes(times_s, angles, data)


def sorted_cine(spokes: Spokes, valleys_s: Floats, reject: bool) -> Images:
    """A cycle runs from one diastole to the next, timed from its valley. `reject` drops the premature ones.

    Cycles from valley to valley would not do: in bigeminy each of them holds half an ectopic beat.
    """
    interval_s = float(np.median(usual_intervals(valleys_s)))
    ends_s = np.minimum(valleys_s[:-1] + FILLED * interval_s, (valleys_s[1:] + valleys_s[:-1]) / 2)
    owners = np.searchsorted(ends_s, spokes.times_s)
    cycles = (spokes.times_s - valleys_s[owners]) / interval_s
    # What lies further from its valley is a pause, which may hide a beat too weak to leave one.
    ectopic = premature(valleys_s)[owners] | (cycles < FILLED - 1)
    kept = np.flatnonzero((cycles < FILLED) & ~(ectopic & reject))
    frames = []
    for phase in np.arange(FRAMES) / FRAMES - END_SYSTOLE:
        apart = np.abs((cycles[kept] - phase + 0.5) % 1 - 0.5)
        chosen = kept[np.argsort(apart)[: len(kept) // FRAMES]]
        frames.append(_grid(spokes.data[chosen], spokes.angles[chosen]))
    return np.asarray(np.abs(np.array(frames)[:, *MATRIX.view] + MATRIX.noise()), np.float32)


def _trajectory(angles: Floats) -> tuple[Images, Images]:
    """ky and kx in radians a pixel."""
    radii = (2 * math.pi * (np.arange(SAMPLES) / SAMPLES - 0.5)).astype(np.float32)
    single = angles.astype(np.float32)[:, None]
    return np.sin(single) * radii, np.cos(single) * radii


def _sample(image: Images, ky: Images, kx: Images) -> Spectra:
    import finufft

    values = finufft.nufft2d2(ky.ravel(), kx.ravel(), image.astype(np.complex64), isign=-1, **_NUFFT)
    return np.asarray(values).reshape(kx.shape)


def _grid(data: Spectra, angles: Floats) -> Spectra:
    """Each sample is weighted by the area of k-space that lies nearest to it."""
    import finufft

    order = np.argsort(angles % math.pi)
    around = angles[order] % math.pi
    gaps, widths = np.diff(around, append=around[0] + math.pi), np.empty(len(angles))
    widths[order] = (gaps + np.roll(gaps, 1)) / 2
    # By Euler and Maclaurin, a sixth of a step at the centre leaves the image no offset.
    radii = np.maximum(np.abs(np.arange(SAMPLES) - SAMPLES // 2), 1 / 6)
    weighted = (data * (widths[:, None] * radii / SAMPLES**2)).astype(np.complex64)
    ky, kx = _trajectory(angles)
    image = finufft.nufft2d1(ky.ravel(), kx.ravel(), weighted.ravel(), MATRIX[:2], isign=1, **_NUFFT)
    return np.asarray(image)
