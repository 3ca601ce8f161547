"""Test signals with known beats, for `padgate generate` and the bench."""

import math
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from edge.dsp.types import Floats
from edge.errors import SettingsError
from edge.sim import waves
from edge.sim.beats import Beats, Rhythm, make_beats
from edge.sim.scanner import WHINE_FROM_HZ, endless_sound, gradient_artefact, whine

Kind = Literal["sine", "square", "pulse", "sweep", "noise", "ecg", "bcg", "ppg"]
HEARTS: dict[str, Kind] = {"pad": "bcg", "ecg": "ecg", "ppg": "ppg"}  # what each input expects
PLAIN = ("sine", "square", "pulse")
NOISE_RATE_HZ = 250.0  # noise is drawn at this rate, so that it is the same at any other
NOISE_ROWS = 2**17
EDGE_S = 0.001  # the rise of a square or pulse, which keeps its time between samples
Bpm = Annotated[float, Meta(ge=20, le=250)]
Hertz = Annotated[float, Meta(ge=0.01, le=1000)]
Share = Annotated[float, Meta(ge=0, le=10)]  # of the amplitude
Seconds = Annotated[float, Meta(ge=0, le=86_400)]


class Signal(Struct, frozen=True, forbid_unknown_fields=True):
    amplitude: Annotated[float, Meta(ge=1e-6, le=1e6)] = 1.0  # from zero to the top
    # Sine, square, pulse and sweep
    frequency_hz: Hertz = 1.0
    to_hz: Hertz = 40.0  # where a sweep ends
    width_ms: Annotated[float, Meta(ge=2, le=50_000)] = 50.0  # of a pulse
    # Heartbeats
    rate_bpm: Bpm = 72.0
    variability: Annotated[float, Meta(ge=0, le=0.2)] = 0.02  # the intervals' SD over their mean
    rhythm: Rhythm = "regular"
    qrs_ms: Annotated[float, Meta(ge=20, le=200)] = waves.QRS_MS
    t_height: Annotated[float, Meta(ge=-3, le=3)] = waves.T_HEIGHT  # over the R wave's
    step_bpm: Bpm | None = None  # the rate from half way on
    # Interference
    hum: Share = 0.0  # peak
    mains_hz: Literal[50, 60] = 50
    noise: Share = 0.0  # RMS
    scanner: Share = 0.0  # about the RMS of vibration, or the peak of gradient artefact on an ECG
    dropout_at_s: Seconds = 5.0
    dropout_s: Seconds = 0.0  # the signal is zero for this long
    seed: Annotated[int, Meta(ge=0)] = 0


class Synth:
    """A signal at any times. With `loop` it repeats without a seam, after about `seconds`."""

    def __init__(self, kind: Kind, signal: Signal, seconds: float, loop: bool = False) -> None:
        if kind == "pulse" and signal.width_ms / 1e3 + 2 * EDGE_S > 1 / signal.frequency_hz:
            raise SettingsError(
                f"a pulse of {signal.width_ms:g} ms does not fit {signal.frequency_hz:g} Hz; make it narrower"
            )
        self.kind, self.signal, self.seconds, self._loop = kind, signal, seconds, loop
        self._noise = np.random.default_rng([signal.seed, 5]).standard_normal(NOISE_ROWS)
        self.beats = Beats.at([])  # R waves, or the starts of cycles
        if kind in PLAIN:
            cycles = max(1, math.ceil(seconds * signal.frequency_hz - 1e-9))
            self.beats = Beats.at(np.arange(cycles) / signal.frequency_hz)
            self.seconds = cycles / signal.frequency_hz if loop else seconds
        elif kind in HEARTS.values():
            self.beats = self._heartbeats()
        self._drawn = self.beats.repeated(self.seconds) if loop else self.beats

    def _heartbeats(self) -> Beats:
        signal = self.signal
        steps = [(self.seconds / 2, signal.step_bpm)] if signal.step_bpm else []
        more = make_beats(
            self.seconds + 20, signal.rate_bpm, signal.rhythm, signal.variability, signal.seed, steps
        )
        count = int(more.times_s.searchsorted(self.seconds))
        if self._loop:  # the next normal beat becomes the first one of the next lap
            count = max(count, 1)
            count += int(more.premature[count])
            self.seconds = float(more.times_s[count] - more.times_s[0])
        return more.first(count)

    @property
    def dropout_s(self) -> tuple[float, float]:
        return self.signal.dropout_at_s, self.signal.dropout_at_s + self.signal.dropout_s

    def rows(self, start: int, stop: int, rate_hz: float, from_s: float = 0.0) -> Floats:
        """Columns: the signal, and what a reference circuit hears. Row zero lies at `from_s`."""
        time_s = from_s + np.arange(start, stop) / rate_hz
        if self._loop:
            laps, time_s = np.divmod(time_s, self.seconds)
            parts = np.split(time_s, np.flatnonzero(np.diff(laps)) + 1)
        else:
            parts = [time_s]
        rows = np.concatenate([self._lap(part) for part in parts])
        if self.signal.scanner and self.kind == "bcg" and rate_hz >= WHINE_FROM_HZ:
            rows += self.signal.scanner * whine(start, stop - start, rate_hz)[:, None]
        rows[(time_s >= self.dropout_s[0]) & (time_s < self.dropout_s[1])] = 0
        return self.signal.amplitude * rows

    def _lap(self, time_s: Floats) -> Floats:
        signal = self.signal
        rows = np.zeros((len(time_s), 2))
        rows[:, 0] = self._wave(time_s)
        if signal.hum:
            cycles = max(1, round(signal.mains_hz * self.seconds))
            rows[:, 0] += signal.hum * waves.hum(
                time_s, cycles / self.seconds if self._loop else signal.mains_hz
            )
        if share := 1.0 if self.kind == "noise" else signal.noise:
            row, between = np.divmod(time_s * NOISE_RATE_HZ, 1)
            before, after = (self._noise[(row.astype(int) + n) % NOISE_ROWS] for n in (0, 1))
            # A quarter circle between two draws keeps the RMS the same at every time.
            rows[:, 0] += share * (before * np.cos(between * np.pi / 2) + after * np.sin(between * np.pi / 2))
        if signal.scanner and self.kind == "ecg":
            rows[:, 0] += signal.scanner * gradient_artefact(time_s)
        elif signal.scanner:
            rows += signal.scanner * endless_sound(signal.seed, time_s)[:, :2]
        return rows

    def _wave(self, time_s: Floats) -> Floats:
        signal = self.signal
        period_s = 1 / signal.frequency_hz
        match self.kind:
            case "sine":
                return np.sin(2 * np.pi * time_s / period_s)
            case "square":
                return 2 * _high(time_s, period_s, period_s / 2) - 1
            case "pulse":
                return _high(time_s, period_s, signal.width_ms / 1e3)
            case "sweep":  # the same time for each octave
                growth = math.log(signal.to_hz * period_s) / self.seconds or 1e-12
                return np.asarray(np.sin(2 * np.pi / period_s * np.expm1(growth * time_s) / growth))
            case "ecg":
                return waves.ecg(time_s, self._drawn, 0, signal.qrs_ms, signal.t_height)
            case "bcg":
                return waves.bcg(time_s, self._drawn)
            case "ppg":
                return waves.ppg(time_s, self._drawn)
            case "noise":
                return np.zeros(len(time_s))


def _high(time_s: Floats, period_s: float, width_s: float) -> Floats:
    """One from each cycle's start for `width_s`, else zero."""
    within_s = (time_s + EDGE_S / 2) % period_s
    return np.asarray(np.clip(np.minimum(within_s, width_s + EDGE_S - within_s) / EDGE_S, 0, 1))
