"""Runs one step on a rig, and compares what it shows with the step's limits."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from scipy import signal as scipy_signal

from edge.analysis.score import WINDOW_S, best_lag, pair
from edge.bench.plan import Step
from edge.bench.rigs import TAIL_S, Rig
from edge.calibrate import loopback, response
from edge.calibrate.capture import Measurement, RawTrace, Refusal
from edge.dsp.stats import vertex
from edge.dsp.types import Floats
from edge.gate.events import REASONS
from edge.sim.signal import PLAIN

# The pulse for each kind of heartbeat is looked for between these times after R.
LAGS_S = {"ecg": (-0.05, 0.15), "bcg": (0.05, 0.5), "ppg": (0.15, 0.65)}
WAVES_S = 0.6  # a beat's waves end this long after R, so a dropout can take part of them
BAND_HZ = (1.5, 30.0)  # the correlation uses a band above what a card's high-pass bends, and below the hum
LEAST_CORRELATION = 0.5
FREQUENCY_TOLERANCE = 0.03  # a generator with a dial may be off by this share
UNITS = {"ms": "ms", "hz": "Hz", "db": "dB"}
Verdict = Literal["pass", "fail", "skipped"]


class Measure(NamedTuple):
    name: str
    value: float  # NaN if there was nothing to measure, which fails the step
    limit: float

    @property
    def passed(self) -> bool:
        return self.value <= self.limit

    def __str__(self) -> str:
        name, _, unit = self.name.rpartition("_")
        name, unit = (name, f" {UNITS[unit]}") if unit in UNITS else (self.name, "")
        value = "unknown" if math.isnan(self.value) else f"{round(self.value, 2) + 0:g}{unit}"
        return f"{name.replace('_', ' ')} {value} ({'max' if self.passed else 'FAILS max'} {self.limit:g})"


@dataclass
class Outcome:
    step: Step
    measures: list[Measure] = field(default_factory=list)
    note: str = ""
    skipped: bool = False
    refused: bool = False  # the input did not show what the step needs
    # For the plot
    trace: RawTrace | None = None
    beats_s: Floats = field(default_factory=lambda: np.zeros(0))
    edges_s: Floats = field(default_factory=lambda: np.zeros(0))
    faults_s: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def verdict(self) -> Verdict:
        if self.skipped:
            return "skipped"
        return "pass" if not self.refused and all(measure.passed for measure in self.measures) else "fail"

    def hold(self, **values: float) -> None:
        self.measures += [
            Measure(name, value, getattr(self.step.limits, name)) for name, value in values.items()
        ]


def run_step(step: Step, rig: Rig) -> Outcome:
    outcome = Outcome(step)
    try:
        _CHECKS[step.check](outcome, rig)
    except Refusal as refusal:
        outcome.refused, outcome.note = True, str(refusal)
    return outcome


def find_truth(step: Step, trace: RawTrace) -> tuple[Floats, list[tuple[float, float]]]:
    """The times of the step's beats and dropouts, found in the samples and not by the detectors under test.

    They cover the span of `trace` and a lap on either side. A trace that holds another signal is refused.
    """
    if np.isfinite(trace.samples).sum() < step.seconds * trace.rate_hz / 2:
        raise Refusal(
            f"{step.input} is clipped; lower the level" if trace.clipped else f"{step.input} sent no samples"
        )
    absent = Refusal(f"{step.input} does not show the step's signal; check the cable and the generator")
    if step.kind in PLAIN:
        wave, asked_hz = response.find_wave(trace), step.signal.frequency_hz
        if wave.frequency_hz is None:
            raise absent
        if abs(wave.frequency_hz / asked_hz - 1) > FREQUENCY_TOLERANCE:
            raise Refusal(
                f"{step.input} shows {wave.frequency_hz:.3g} Hz, not {asked_hz:g}; set the generator"
            )
        ends_s = wave.starts_s[[0, -1]] + np.array([-1, 1]) / wave.frequency_hz
        return np.sort(np.concatenate((wave.starts_s, ends_s))) - trace.filter_delay_ms / 1e3, []
    synth = step.synth()
    sections = scipy_signal.butter(2, BAND_HZ, "bandpass", fs=trace.rate_hz, output="sos")
    heard = scipy_signal.sosfiltfilt(sections, trace.bridged())
    lap = round(synth.seconds * trace.rate_hz)
    sent = scipy_signal.sosfiltfilt(sections, synth.rows(-1, lap + len(heard) + 1, trace.rate_hz)[:, 0])
    fits = np.abs(scipy_signal.correlate(sent, heard, "valid"))  # an input may invert
    best = 1 + int(fits[1:-1].argmax())
    perfect_fit = np.linalg.norm(heard) * np.linalg.norm(sent[best : best + len(heard)])
    if not fits[best] > LEAST_CORRELATION * perfect_fit:
        raise absent
    rows = best - 1 + vertex(*fits[best - 1 : best + 2])
    zero_s = trace.start_s - rows / trace.rate_hz - trace.filter_delay_ms / 1e3
    laps_s = zero_s + synth.seconds * np.arange(-1, len(heard) // lap + 3)
    dropouts_s = [
        (at_s + synth.dropout_s[0], at_s + synth.dropout_s[1]) for at_s in laps_s if step.signal.dropout_s
    ]
    return (laps_s[:, None] + synth.beats.times_s).ravel(), dropouts_s


def _lap(outcome: Outcome, rig: Rig) -> tuple[Measurement, RawTrace]:
    """Play the step; the trace is its input after the learning time."""
    step = outcome.step
    capture = rig.play(step)
    outcome.trace = capture.trace(step.input).between(
        capture.start_s + step.learning_s, capture.stop_s - TAIL_S
    )
    return capture, outcome.trace


def _beats(outcome: Outcome, rig: Rig) -> None:
    step = outcome.step
    capture, trace = _lap(outcome, rig)
    start_s, stop_s = trace.start_s, capture.stop_s - TAIL_S
    edges_s = outcome.edges_s = capture.edges_s
    beats_s, dropouts_s = find_truth(step, trace)
    for from_s, to_s in dropouts_s:
        beats_s = beats_s[(beats_s < from_s) | (beats_s > to_s - WAVES_S)]
    period_s = 1 / step.signal.frequency_hz
    plain = step.kind in PLAIN
    window_s, lags_s = (
        (period_s / 4, (-period_s / 2, period_s / 2)) if plain else (WINDOW_S, LAGS_S.get(step.kind, (0, 0)))
    )
    scored = (edges_s >= start_s) & (edges_s < stop_s)
    lag_s = best_lag(beats_s, edges_s[scored], min(window_s, WINDOW_S), lags_s)
    pairs = pair(beats_s, edges_s, window_s, lag_s)
    due = (beats_s + lag_s >= start_s) & (beats_s + lag_s < stop_s)
    for from_s, to_s in dropouts_s:
        due &= (beats_s < from_s - WAVES_S) | (beats_s > to_s + step.limits.recover_s)
    missed_s = np.delete(beats_s, pairs.reference)[np.delete(due, pairs.reference)] + lag_s
    extra_s = np.delete(edges_s, pairs.found)[np.delete(scored, pairs.found)]
    outcome.beats_s, outcome.faults_s = beats_s, np.concatenate((missed_s, extra_s))
    if step.kind == "noise":
        outcome.hold(extra=len(extra_s))
        return
    delays_ms = 1e3 * (edges_s[pairs.found] - beats_s[pairs.reference])[due[pairs.reference]]
    enough = len(delays_ms) > 2
    # A generator's wave is steadier than its crossings can be timed, so its jitter is taken pulse to pulse.
    spread_ms = 1e3 * np.diff(edges_s[pairs.found])[np.diff(pairs.reference) == 1] if plain else delays_ms
    jitter_ms = float(spread_ms.std(ddof=1)) if enough and len(spread_ms) > 1 else math.nan
    outcome.hold(missed=len(missed_s), extra=len(extra_s), jitter_ms=jitter_ms)
    if not plain:
        outcome.hold(delay_ms=float(np.median(delays_ms)) if enough else math.nan)
    notes = ["a steady beat is no heart's, so the bench mode detected it"] * (step.bench_mode and not plain)
    if outcome.verdict == "fail":
        reasons = Counter(t.reason for t in capture.triggers if t.reason and t.pulse_s >= start_s)
        notes += [f"{count} withheld, as {REASONS.get(why, why)}" for why, count in reasons.items()]
        notes.append(capture.health[step.input].note)
    outcome.note = "; ".join(filter(None, notes))


def _wiring(outcome: Outcome, rig: Rig) -> None:
    """Check that the signal arrives on its own input, and on no other."""
    step = outcome.step
    capture, trace = _lap(outcome, rig)
    synth = step.synth()

    def height(name: str) -> float:
        heard = capture.traces[name].between(trace.start_s, trace.start_s + synth.seconds)
        samples = heard.bridged()
        turns = np.exp(2j * np.pi * step.signal.frequency_hz * heard.times_s) * np.hanning(len(samples))
        return float(abs((samples - samples.mean()) @ turns)) / len(samples) if len(samples) else 0.0

    own = height(step.input)
    alike = [name for name, other in capture.traces.items() if other.unit == trace.unit]
    others = {name: height(name) for name in alike if name != step.input}
    worst = max(others, key=others.__getitem__, default=None)
    if worst and others[worst] > 3 * own:
        raise Refusal(f"the signal for {step.input} arrives on {worst}; the channels are swapped")
    find_truth(step, trace)
    if worst:
        outcome.hold(crosstalk_db=20 * math.log10(max(others[worst] / own, 1e-9)))
    else:
        outcome.note = "the signal arrives; no other input is of its kind"


def _response(outcome: Outcome, rig: Rig) -> None:
    _, trace = _lap(outcome, rig)
    corner_hz = response.corner_from_steps(trace)
    outcome.hold(corner_hz=corner_hz)
    outcome.note = next(iter(response.verdict(corner_hz)[1]), "")


def _looped(outcome: Outcome, rig: Rig, width_ms: float, polarity: str, count: int) -> RawTrace:
    step = outcome.step
    intervals_ms = [
        interval_ms + max(0, 2 * (width_ms - loopback.WIDTH_MS)) for interval_ms in loopback.INTERVALS_MS
    ]
    capture = rig.test_pulses(
        step.input, {"gate.width_ms": width_ms, "gate.polarity": polarity}, count, intervals_ms
    )
    trace, outcome.edges_s = capture.trace(step.input), capture.edges_s
    first_s = outcome.edges_s[0] if len(outcome.edges_s) else capture.start_s
    outcome.trace = trace.between(first_s - 0.1, first_s + 3 * intervals_ms[0] / 1e3)
    return trace


def _latency(outcome: Outcome, rig: Rig) -> None:
    trace = _looped(outcome, rig, loopback.WIDTH_MS, "high", loopback.PULSES_EACH)
    path = loopback.path_of(trace, outcome.edges_s)
    outcome.hold(latency_ms=path.latency_ms, jitter_ms=path.jitter_ms)


def _pulse(outcome: Outcome, rig: Rig) -> None:
    width_ms, polarity = outcome.step.pulse.width_ms, outcome.step.pulse.polarity
    rate_hz = rig.box.stream(outcome.step.input).rate_hz
    if width_ms / 1e3 * rate_hz < 2:  # both edges would share a sample, and the pulse would read too wide
        outcome.skipped = True
        outcome.note = f"{rate_hz:g} samples a second cannot show {width_ms:g} ms; use a faster input"
        return
    trace = _looped(outcome, rig, width_ms, polarity, 4)
    shape = loopback.shape_of(trace, outcome.edges_s, width_ms / 1e3 + 0.05)
    outcome.hold(width_error_ms=abs(shape.width_ms - width_ms))
    outcome.measures.append(Measure("wrong_polarity", int(shape.rises != (polarity == "high")), 0))
    outcome.note = f"{shape.width_ms:.1f} ms wide, active {'high' if shape.rises else 'low'}"


_CHECKS: dict[str, Callable[[Outcome, Rig], None]] = {
    "beats": _beats,
    "wiring": _wiring,
    "response": _response,
    "latency": _latency,
    "pulse": _pulse,
}
