"""Scores of a cine, over the view around the heart. Signals run from about 0 to 1."""

import math
from typing import NamedTuple

import numpy as np

from edge.analysis.cine import phantom
from edge.analysis.cine.phantom import Images, Matrix
from edge.dsp.types import Floats

# Wang et al. (IEEE Trans Image Process, 2004) use a Gaussian window of 11 pixels, and these constants.
SSIM_SD, SSIM_REACH = 1.5, 5
SSIM_C1, SSIM_C2 = 0.01**2, 0.03**2
RAYS, RAY_STEP_MM, RAY_MM = 24, 0.5, 40.0


class Ventricle(NamedTuple):
    """The left ventricle, as a reader would trace it."""

    areas_mm2: Floats  # The cavity has these areas, one for each frame.
    sharpness_per_mm: float  # It is one over the mean distance in which the edge falls from 80 to 20 %.

    @property
    def ejection_percent(self) -> float:
        """The cavity is taken to shorten as it narrows. NaN for a single frame."""
        if len(self.areas_mm2) < 2:
            return math.nan
        return 100 * (1 - math.pow(self.areas_mm2.min() / self.areas_mm2.max(), 1.5))


def ssim(frames: Images, truth: Images) -> float:
    """The mean structural similarity of all frames; 1 for the same images."""

    if frames is truth:
        return 1.0
    stack = np.stack((frames, truth, frames * truth, frames * frames + truth * truth))
    a, b, mixed, powers = phantom.blurred(stack, SSIM_SD, SSIM_REACH)
    products, squares = 2 * a * b, a * a + b * b
    structure = (2 * mixed - products + SSIM_C2) / (powers - squares + SSIM_C2)
    return float(np.mean(structure * (products + SSIM_C1) / (squares + SSIM_C1), dtype=np.float64))


def error_percent(frames: Images, truth: Images) -> float:
    """The RMS difference over the RMS of the truth."""
    return 100 * float(np.linalg.norm(frames - truth) / np.linalg.norm(truth))


def trace_ventricle(frames: Images, matrix: Matrix, levels: tuple[float, float]) -> Ventricle:
    """Follows rays from its centre through each frame. `levels` are the signals of muscle and blood."""
    angles = 2 * math.pi * np.arange(RAYS)[:, None] / RAYS
    radii_mm = np.arange(0, RAY_MM, RAY_STEP_MM)
    x_mm, y_mm = phantom.VENTRICLE_MM
    (top, left), pixel_mm = (matrix.y_mm[matrix.view[0]][0], matrix.x_mm[matrix.view[1]][0]), matrix.pixel_mm
    down, rows = np.modf((y_mm + radii_mm * np.sin(angles) - top) / pixel_mm)
    across, columns = np.modf((x_mm + radii_mm * np.cos(angles) - left) / pixel_mm)
    rays = sum(
        frames[:, rows.astype(int) + i, columns.astype(int) + j] * np.abs((1 - i - down) * (1 - j - across))
        for i, j in np.ndindex(2, 2)
    )
    blood = (np.asarray(rays) - levels[0]) / (levels[1] - levels[0])
    # The edge runs from the first point below half, outwards to 20 % or the darkest, and inwards to 80 %.
    steps = np.arange(len(radii_mm))
    outside = np.logical_or.accumulate(blood < 0.5, axis=-1)
    falling = np.minimum.accumulate(np.where(outside, blood, np.inf), axis=-1)
    rising = np.maximum.accumulate(np.where(outside, -np.inf, blood)[..., ::-1], axis=-1)[..., ::-1]
    edge = np.where(outside, falling, rising)
    darkest = np.where(outside, blood, np.inf).argmin(axis=-1)[..., None]
    edge[(steps > darkest) & outside] = 0

    def reach_mm(level: float) -> Floats:
        """How far each ray stays above `level`, between its samples."""
        drops = np.maximum(edge[..., :-1] - edge[..., 1:], 1e-6)
        return np.asarray(RAY_STEP_MM * np.clip((edge[..., :-1] - level) / drops, 0, 1).sum(axis=-1))

    areas_mm2 = math.pi * np.mean(np.maximum(reach_mm(0.5), RAY_STEP_MM) ** 2, axis=1)
    return Ventricle(areas_mm2, 1 / max(float(np.mean(reach_mm(0.2) - reach_mm(0.8))), RAY_STEP_MM))


def piqe(frame: Images, greys: tuple[float, float]) -> float:
    """Venkatanath's score, which needs no true image: 0 is best, 100 worst. NaN without the `piqe` extra."""
    try:
        import pypiqe
    except ImportError:
        return math.nan
    return float(pypiqe.piqe(np.interp(frame, greys, (1, 255)))[0])
