"""Finds the fiducial in the mean beat: a landmark of its shape, so that every start finds the same one."""

import numpy as np
from numpy import fft  # np.fft would be imported at its first use, in the live loop

from edge.detect.pad.beats import LONGEST, Marks
from edge.detect.pad.frames import FRAME_HZ, frames
from edge.detect.pad.history import View
from edge.dsp.stats import TINY, around, peaks, quantile, vertex
from edge.dsp.types import Floats, Job

AUDIBLE = 0.07  # the sound's height over the wave's: under 0.03 on a bed, over 0.12 on a chest
QUICK = 0.3  # the slope's power over the wave's: under 0.2 on a bed, over 0.4 on a chest
AFTER_SOUND, AFTER_WAVE = frames(0.03), frames(0.02)  # from the landmark to the fiducial
SYSTOLE_S = 0.34  # between the heart sounds at 60 bpm; it grows with the root of the interval
NEARBY = (-20, -14, -8, -4, 0, 4, 8, 14, 20)  # frames from a possible first sound, at which the cycle is read
FIRST_SOUND = frames(0.11)  # its reach to either side
RISE = np.linspace(0.1, 0.6, 6)  # shares of its energy; the landmark is the mean time at which they pass
SWING = frames(0.25)  # the longest time between two waves of the recoil
TALL = 0.43  # the least product of the run's heights, each as a share of the tallest


def fiducial_shift(view: View, marks: Marks, weights: Floats) -> Job[float]:
    """The frames from `marks`, which lie anywhere in their beats, to the fiducial."""
    yield
    period, before = period_of(marks), period_of(marks) // 2
    wave, sound = mean_cycle(view, marks)
    yield
    # The lower median, as a canceller that is still converging leaves bursts of sound.
    height = np.sqrt(
        np.sort(around(view.power, marks, before, period - before), axis=0)[(len(marks) - 1) // 2]
    )
    audible = height.max() - quantile(height) > AUDIBLE * abs(wave).max()
    yield
    if audible and is_quick(wave):
        return (yield from _first_sound(wave, sound, weights)) % period + AFTER_SOUND - before
    return _first_tall_wave(wave) % period + AFTER_WAVE - before


def is_quick(wave: Floats) -> bool:
    """Whether a mean beat has the quick waves of a chest, and not the slow swings of a bed."""
    return bool((np.diff(wave) ** 2).mean() > QUICK * wave.var())


def _first_tall_wave(wave: Floats) -> float:
    """In the body's recoil: the peak of the first in the run of tall waves that ends with the tallest."""
    peak, tallest, product = int(abs(wave).argmax()), abs(wave).max() + TINY, 1.0
    for _ in range(2):
        back = -np.sign(wave[peak]) * wave.take(peak - np.arange(min(SWING, len(wave) // 2)), mode="wrap")
        swing = next((n for n in peaks(back, frames(0.04)) if back[n] > 0), 0)
        product *= back[swing] / tallest
        if product < TALL:
            break
        peak = (peak - swing) % len(wave)
    return peak + float(vertex(*np.sign(wave[peak]) * wave.take([peak - 1, peak, peak + 1], mode="wrap")))


def _energies(wave: Floats, sound: Floats) -> tuple[Floats, Floats]:
    """Of a mean cycle: the squared envelope of its slope, and its loudness."""
    analytic = fft.ifft(fft.rfft(np.diff(wave, prepend=wave[0])), len(wave))
    return np.asarray(abs(analytic) ** 2, np.float64), np.maximum(sound - quantile(sound, 0.3), 0.0) ** 2


def first_sound_terms(wave: Floats, sound: Floats) -> Floats:
    """For each frame of a mean cycle, the terms whose weighted sum says if it is the first heart sound.

    A second sound follows the first by one systole. An atrial wave is quiet, and has the first sound close
    behind.
    """
    period = len(wave)
    systole = frames(SYSTOLE_S * (period / FRAME_HZ) ** 0.5)
    shifts = np.array([*NEARBY, -systole, systole])
    rows, products = [], []
    for energy in _energies(wave, sound):
        size = np.sqrt(abs(blurred := _blurred(energy)) / (blurred.max() + TINY))
        around = size.take(np.arange(period) + shifts[:, None], mode="wrap")
        rows += [*around, np.log(size + 0.05)]
        products += [size, around[:2].max(axis=0), around[-4:-2].max(axis=0), around[-2], around[-1]]
    return np.array([*rows, *(products[0] * np.array(products)), *(products[5] * np.array(products[1:]))]).T


def _first_sound(wave: Floats, sound: Floats, weights: Floats) -> Job[float]:
    """On the chest: the rise of the first heart sound."""
    period, landmark = len(wave), float((first_sound_terms(wave, sound) @ weights).argmax())
    yield
    envelope, loudness = _energies(wave, sound)
    power = 0.5 * envelope / (envelope.sum() + TINY) + loudness / (loudness.sum() + TINY)
    for _ in range(3):  # the window follows the landmark, so that its first place does not matter
        times = round(landmark) + np.arange(-2 * FIRST_SOUND, 2 * FIRST_SOUND)
        window = np.exp(-(((times - landmark) / min(FIRST_SOUND, period / 4)) ** 4))
        energy = (power.take(times, mode="wrap") * window).cumsum()
        landmark = float(np.interp(RISE * energy[-1], energy, times + 0.5).mean())
    return landmark


def _blurred(cycle: Floats) -> Floats:
    """By a Gaussian of 30 ms, about the length of a heart sound."""
    turns = fft.rfftfreq(len(cycle)) * frames(0.03)
    return fft.irfft(fft.rfft(cycle) * np.exp(-2 * (np.pi * turns) ** 2), len(cycle))


def mean_cycle(view: View, marks: Marks) -> tuple[Floats, Floats]:
    """The wave and the sound over one usual interval, with the marks in its middle."""
    period = period_of(marks)
    wave, sound = (
        mean_beat(view, it, marks, period // 2, period - period // 2) for it in (view.raw, view.sound)
    )
    return wave, sound


def period_of(marks: Marks) -> int:
    """The usual interval in frames."""
    return min(int(quantile(np.diff(marks))), LONGEST)


def mean_beat(view: View, values: Floats, marks: Marks, before: int, after: int) -> Floats:
    """The mean of `values` around the marks, in which movement counts less."""
    weights = around(view.calm, marks, before, after)
    return np.asarray(
        (weights * around(values, marks, before, after)).sum(axis=0) / (weights.sum(axis=0) + 1e-9)
    )
