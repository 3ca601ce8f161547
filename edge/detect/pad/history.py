"""The last half minute of frames, and the stretches of it that learning works on."""

from array import array
from typing import NamedTuple

import numpy as np

from edge.detect.pad.beats import LEAD, Marks
from edge.detect.pad.frames import frames
from edge.dsp.prediction import error_filter
from edge.dsp.stats import TINY, autocorrelation, filtered, quantile, smooth
from edge.dsp.types import Floats, Job

CALM_RATIO = 2.0  # a stretch with more than this times the usual power is movement, and counts less
WHITE_FLOOR = 0.15  # mild whitening: more makes the sharp second heart sound outweigh the first
SOUND_FLOOR = 1e-3  # a sound under this share of the wave's power is silence
SILENT = 0.01  # under this share of a beat's power, nobody is on the pad yet
KEPT = frames(30.0)
WHITENER_ORDER = 12  # so many frames hold a resonance, but cannot predict the next beat
_TOEPLITZ = abs(np.arange(WHITENER_ORDER + 1)[:, None] - np.arange(WHITENER_ORDER + 1))


class View(NamedTuple):
    start: int  # the number of its first frame
    raw: Floats  # the frames' wave
    power: Floats  # and their sound power
    times_s: Floats  # and their times, from the detector's first sample
    calm: Floats  # each frame's weight: 1, or less during movement
    wave: Floats  # whitened, movement turned down, of unit power
    sound: Floats  # the logarithm of the power, about its local mean


def make_view(start: int, raw: Floats, power: Floats, times_s: Floats) -> Job[View]:
    yield
    calm = _calm(np.diff(raw, prepend=raw[0]))
    tamed = raw * np.sqrt(calm)
    yield
    sums = autocorrelation(tamed, WHITENER_ORDER)
    wave = filtered(raw, whitener(sums, WHITE_FLOOR))
    yield
    calm = _calm(wave)
    wave = wave * np.sqrt(calm)
    yield
    sound = np.log(power + SOUND_FLOOR * sums[0] / len(raw) + TINY)
    sound = (sound - smooth(sound, frames(0.6))) * np.sqrt(calm)
    yield
    return View(start, raw, power, times_s, calm, wave / np.sqrt(wave @ wave / len(wave) + TINY), sound)


def whitener(sums: Floats, floor: float) -> Floats:
    """The prediction-error filter for this autocorrelation, with `floor` of its power added as white."""
    matrix = sums[_TOEPLITZ]
    matrix.flat[:: WHITENER_ORDER + 2] += floor * sums[0] + TINY
    return error_filter(matrix)[0][0, ::-1]


def silent_lead(view: View, marks: Marks) -> int:
    """The frames before the signal begins, as when a patient lies down or the tube is put on."""
    local = smooth(view.raw * view.raw, frames(0.25))
    lead = int((local > SILENT * quantile(local.take(marks, mode="clip"))).argmax())
    pause = max(frames(0.5), quantile(np.diff(marks)))  # what may lie between two beats
    return lead if lead > pause else 0


def _calm(wave: Floats) -> Floats:
    """The usual power is taken over whole beats, or a slow heart's beats would pass for movement."""
    power = wave * wave
    local = np.maximum(smooth(power, frames(0.25)), 0.0)
    slots = local[len(local) % frames(1.0) :].reshape(-1, frames(1.0)).max(axis=1)
    usual = quantile(np.maximum(slots[1:], slots[:-1]), 0.3)
    return np.minimum(1.0, (CALM_RATIO * usual + TINY) / (local + TINY)) ** 1.5


class FrameHistory:
    """Frames are numbered from the start. Those lost in a long gap take no numbers."""

    def __init__(self) -> None:
        self.count = 0
        self.marks: list[int] = []
        self._frames = array("d")  # wave, power and time in turn

    def append(self, raw: float, power: float, time_s: float) -> None:
        self._frames.extend((raw, power, time_s))
        self.count += 1

    def since(self, start: int) -> Floats:
        """The wave, the power and the time of each frame from `start` on, as three rows."""
        return (
            np.frombuffer(self._frames[len(self._frames) - 3 * (self.count - start) :])
            .reshape(-1, 3)
            .T.copy()
        )

    def view(self, start: int) -> Job[View]:
        """From frame `start`, or the oldest there is, up to now."""
        del self._frames[: -3 * KEPT]
        start = max(start, self.count - KEPT)
        return make_view(start, *self.since(start))

    def remark(self, start: int, marks: list[int]) -> None:
        """Replace the marks from frame `start` on."""
        self.marks = [mark for mark in self.marks if self.count - KEPT < mark < start] + marks

    def marks_in(self, view: View) -> Marks:
        return inside(view, np.array(self.marks, dtype=np.int64) - view.start)


def inside(view: View, marks: Marks) -> Marks:
    """Those whose leading part lies wholly in the view."""
    return marks[(marks >= LEAD) & (marks < len(view.raw))]
