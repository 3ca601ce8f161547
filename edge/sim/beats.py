"""Beat times: a given rhythm for a test signal, or the endless one of the virtual board's patient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from edge.dsp.types import Floats

Rhythm = Literal["regular", "af", "pvc", "bigeminy"]
FIRST_BEAT_S = 0.5
COUPLING = 0.62  # a premature beat comes after this share of the interval; the pause makes up the rest
PVC_CHANCE = 0.12
AF_SPREAD = 0.22  # the SD of the interval's logarithm in fibrillation
SHORTEST_S = 0.24  # 250 bpm
BREATH_HZ = 0.25
# Swings of the beat interval, as (share of it, rate in Hz): Mayer waves and two slower drifts.
SWINGS = ((0.02, 0.097), (0.025, 0.023), (0.03, 0.0061))
BREATH_SWING = 0.03  # respiratory sinus arrhythmia
SCATTER = 0.004  # the SD of each beat about its place, as a share of the interval


@dataclass(frozen=True)
class Beats:
    """R times, with what shapes each beat's waves."""

    times_s: Floats
    before_s: Floats  # the interval that ends at each
    premature: NDArray[np.bool_]
    p_waves: bool = True

    @classmethod
    def at(cls, times_s: Sequence[float] | Floats, premature: Sequence[bool] | None = None) -> "Beats":
        """Beats at these rising times; all are normal unless marked."""
        times = np.asarray(times_s, dtype=np.float64)
        gaps = np.diff(times)
        before = np.concatenate((gaps[:1], gaps)) if len(gaps) else np.ones(len(times))
        return cls(
            times, before, np.zeros(len(times), bool) if premature is None else np.array(premature, bool)
        )

    def first(self, count: int) -> "Beats":
        return Beats(self.times_s[:count], self.before_s[:count], self.premature[:count], self.p_waves)

    def repeated(self, period_s: float) -> "Beats":
        """The beats with copies before and after, so that their waves run on across the loop's seam."""
        reach = math.ceil(2 / period_s)
        times = (period_s * np.arange(-reach, reach + 1)[:, None] + self.times_s).ravel()
        laps = Beats.at(times, np.tile(self.premature, 2 * reach + 1).tolist())
        return replace(laps, p_waves=self.p_waves)


def make_beats(
    seconds: float,
    rate_bpm: float = 72.0,
    rhythm: Rhythm = "regular",
    variability: float = 0.03,
    seed: int = 0,
    steps: Sequence[tuple[float, float]] = (),
    pauses: Sequence[tuple[float, float]] = (),
) -> Beats:
    """The beats of `seconds`.

    `variability` is the intervals' SD as a share of their mean. `steps` are (time, new rate in bpm)
    and `pauses` (time, length in seconds), during which the heart does not beat.
    """
    random = np.random.default_rng([seed, 1])
    times, premature = [], []
    now_s, early, owed_s = FIRST_BEAT_S, False, 0.0
    while now_s < seconds:
        if not any(at_s <= now_s < at_s + for_s for at_s, for_s in pauses):
            times.append(now_s)
            premature.append(early)
        interval_s = 60 / max(((0.0, rate_bpm), *(s for s in steps if s[0] <= now_s)), key=lambda s: s[0])[1]
        if rhythm == "af":
            interval_s *= math.exp(AF_SPREAD * random.standard_normal() - AF_SPREAD**2 / 2)
        else:  # four fifths of the variance follows the breath
            breath = math.sqrt(1.6) * math.sin(2 * math.pi * BREATH_HZ * now_s)
            interval_s *= 1 + variability * (breath + math.sqrt(0.2) * random.standard_normal())
        early = not early and (rhythm == "bigeminy" or (rhythm == "pvc" and random.random() < PVC_CHANCE))
        step_s = max(SHORTEST_S, interval_s * (COUPLING if early else 1) + owed_s)
        owed_s = interval_s - step_s if early else 0.0
        now_s += step_s
    return replace(Beats.at(times, premature), p_waves=rhythm != "af")


class Patient:
    """A breathing patient whose every beat is a function of its number, so that any hour costs the same."""

    def __init__(self, heart_rate_bpm: float, breath_rate_bpm: float, seed: int) -> None:
        random = np.random.default_rng([seed, 2])
        self._interval_s = 60 / heart_rate_bpm
        self._breath_hz = breath_rate_bpm / 60
        self._phases = random.uniform(0, 2 * np.pi, len(SWINGS) + 1)
        self._scatter = SCATTER * self._interval_s * random.standard_normal(1009)
        swings = (*SWINGS, (BREATH_SWING, self._breath_hz))
        self._reach_s = sum(share / (2 * np.pi * rate_hz) for share, rate_hz in swings) + self._interval_s

    def breath(self, time_s: Floats) -> Floats:
        """The chest's height, about -1 to 1, with a rest after breathing out."""
        phase = self._breath_phase(time_s)
        return (
            (np.sin(phase) - 0.2 * np.cos(2 * phase)) * (1 + 0.12 * np.sin(2 * np.pi * 0.017 * time_s)) / 1.2
        )

    def beats(self, start_s: float, stop_s: float) -> Beats:
        """The beats from `start_s` up to `stop_s`."""
        first = math.floor((start_s - self._reach_s) / self._interval_s) - 2
        numbers = np.arange(first, math.ceil((stop_s + self._reach_s) / self._interval_s) + 1)
        even_s = FIRST_BEAT_S + numbers * self._interval_s
        times = even_s + self._scatter[numbers % len(self._scatter)]
        for (share, rate_hz), phase in zip(SWINGS, self._phases, strict=False):
            times += share / (2 * np.pi * rate_hz) * np.sin(2 * np.pi * rate_hz * even_s + phase)
        times -= BREATH_SWING / (2 * np.pi * self._breath_hz) * np.sin(self._breath_phase(times))
        kept = (times[1:] >= start_s) & (times[1:] < stop_s)
        return Beats(times[1:][kept], np.diff(times)[kept], np.zeros(kept.sum(), bool))

    def _breath_phase(self, time_s: Floats) -> Floats:
        wander = 0.8 * np.sin(2 * np.pi * self._breath_hz / 9.3 * time_s)
        return np.asarray(2 * np.pi * self._breath_hz * time_s + wander + self._phases[-1])
