"""The offset from the ECG's R wave to a source's pulse at zero delay, and its plot."""

import io
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from edge.analysis.html import COLOURS
from edge.analysis.replay import replay
from edge.analysis.score import WINDOW_S, best_lag, pair, reference_beats
from edge.calibrate.box import BoxUnderTest, Guide
from edge.calibrate.capture import MOST_S, Measurement, RawTrace, Refusal
from edge.calibrate.results import Result, new_result
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.dsp.types import Floats
from edge.formats.record import Channel, Recording
from edge.gate.settings import GateSettings
from edge.messages import HISTORY_S, GetStatus
from edge.sensors import SENSORS

LOCK_S = 30.0  # a source that has not locked by then has no usable signal
LEAST_BEATS = 20
LEAST_PAIRED = 0.6  # this share of the pulses must pair with an R; chance alone pairs about a fifth
ECTOPIC = 0.2  # an interval this far from its neighbours' marks an early beat, or the one after it
MOST_JITTER_MS = 25.0
MOST_DRIFT_MS = 20.0  # the offset may move this far from the first third of the beats to the last
NO_ECG_S = 3.0  # a pulse this far from any R came while the ECG was off
BLOCK = 5  # the bootstrap resamples runs of this many beats, which is about one breath
RESAMPLES = 1000
MOST_BEATS = 5000  # only about the last hour is used
BEFORE_MS, AFTER_MS, PLOTTED_BEATS = 200.0, 700.0, 500


class Delay(NamedTuple):
    offset_ms: float
    ci_low_ms: float  # 95 %
    ci_high_ms: float
    jitter_ms: float
    fiducial_ms: float  # from R to the wave that the detector follows
    wave: int
    r_s: Floats  # the R times of the beats used
    offsets_ms: Floats
    left_out: int  # the number of pulses that were ectopic, unpaired or on another wave
    moved: bool  # the fiducial moved during the measurement

    def result(self, method: str, output_ms: float, box: BoxUnderTest | None, **fields: Any) -> Result:
        values = dict(zip(self._fields[:5], self[:5], strict=True))
        values |= {"beats": len(self.r_s), "left_out": self.left_out, "output_ms": output_ms}
        notes = ("the fiducial moved during the measurement; the beats of one were used",) * self.moved
        return new_result("delay", method, values, box, notes=notes, **fields)


def measure_live(
    box: BoxUnderTest, source: str, seconds: int, quick: bool, guide: Guide, plot_kind: str
) -> tuple[Result, bytes]:
    """Returns the result and its plot. This only listens, so it can run beside a scan."""
    guide.say("Keep the patient still, with the ECG on, outside the bore.")
    if quick:  # begin with the past that the engine holds, and stop as soon as that gives a result
        with box.listen(past_s=HISTORY_S) as listener:
            for _ in range(seconds):
                listener.wait(1.0)
                with suppress(Refusal):
                    _estimate_from(listener.capture(), source)
                    break
            capture = listener.capture()
    else:
        with box.listen(1.0) as listener:
            listener.wait(LOCK_S, lambda: listener.status.sources[source].state == "locked")
        if (state := listener.status.sources[source].state) != "locked":
            raise Refusal(f"the {source} is still {state} after {LOCK_S:g} s; check the sensor")
        capture = box.record(seconds, guide)
    found = _estimate_from(capture, source)
    current = box.ask(GetStatus()).sources[source].wave == found.wave
    fiducial = box.fiducials[source] - (not current)
    origin = {"source": source, "detector": getattr(box.settings.detect, source), "wave": fiducial}
    heard = capture.traces.get(f"{source}_clean") or capture.trace(source)
    image = plot(found, {"ecg": capture.trace("ecg"), source: heard}, plot_kind)
    return found.result("live", box.stream(source).latency_ms, box, **origin), image


def measure_recorded(
    record: Recording, source: str, detect: DetectSettings, plot_kind: str
) -> tuple[Result, bytes]:
    """Returns the result and its plot. The source is replayed as `padgate replay` would replay it."""
    beats, locked = [], False
    for event in replay(record, GateSettings(source=source), detect):
        if isinstance(event, Health) and event.source == source:
            locked = event.state == "locked"
        elif isinstance(event, Beat) and event.source == source and locked and not event.reason:
            beats.append(event)
    found = estimate(reference_beats(record), beats, source)
    streams = record.live.header.streams if record.live else ()
    output_ms = next((info.latency_ms for info in streams if source in info.channels), 0.0)
    origin = {"source": source, "detector": getattr(detect, source), "wave": found.wave}
    span_s = max(0.0, found.r_s[0] - 1, found.r_s[-1] - MOST_S), found.r_s[-1] + 2
    traces = {name: RawTrace.of(record.need(name), *span_s) for name in ("ecg", source)}
    return found.result("recording", output_ms, None, **origin), plot(found, traces, plot_kind)


def _estimate_from(capture: Measurement, source: str) -> Delay:
    ecg = capture.trace("ecg")
    channel = Channel.of("ecg", ecg.rate_hz, ecg.samples)
    r_s = ecg.start_s + reference_beats(Recording(Path("the engine"), [channel], {"ecg": channel}))
    return estimate(r_s, [beat for beat in capture.beats if beat.source == source], source)


def estimate(r_s: Floats, beats: Sequence[Beat], source: str) -> Delay:
    """The delay, from the ECG's R times and the beats that `source` found while it was locked."""
    if len(r_s) < LEAST_BEATS:
        raise Refusal(
            f"the ECG shows {len(r_s)} beats, and {LEAST_BEATS} are needed; "
            "check the electrodes, measure for longer, or use --preset"
        )
    waves = Counter(beat.wave for beat in beats)
    wave = beats[-1].wave if beats else 0
    if 0 < waves[wave] < 2 * LEAST_BEATS:
        wave = waves.most_common(1)[0][0]
    found = sorted((beat.ready_s, beat.beat_s) for beat in beats if beat.wave == wave)[-MOST_BEATS:]
    if len(found) < LEAST_BEATS:
        cause = "kept changing its wave" if len(beats) >= LEAST_BEATS else f"gave {len(beats)} beats"
        raise Refusal(
            f"the {source} {cause}, and {LEAST_BEATS} on one wave are needed; "
            "check the sensor, keep the patient still, and measure for longer"
        )
    pulses_s, fiducials_s = np.transpose(found)
    lag_s = best_lag(r_s, pulses_s, WINDOW_S, SENSORS[source].lags_s)
    pairs = pair(r_s, pulses_s, WINDOW_S, lag_s)
    covered = int(np.sum(r_s.searchsorted(pulses_s + NO_ECG_S) > r_s.searchsorted(pulses_s - NO_ECG_S)))
    if len(pairs.found) < max(LEAST_BEATS, LEAST_PAIRED * covered):
        raise Refusal(
            f"only {len(pairs.found)} of the {source}'s {len(pulses_s)} pulses keep one lag behind the "
            "ECG's beats; check both signals, and measure outside the bore with the scanner silent"
        )
    normal = _normal(r_s)[pairs.reference]
    if normal.sum() < LEAST_BEATS:  # in fibrillation no interval is usual, and every beat counts
        normal[:] = True
    used_s = r_s[pairs.reference][normal]
    offsets_ms = 1e3 * (pulses_s[pairs.found][normal] - used_s)
    _check_steady(offsets_ms, source)
    low_ms, high_ms = _interval(offsets_ms)
    fiducial_ms = float(_middle(1e3 * (fiducials_s[pairs.found][normal] - used_s)))
    spread = (float(_middle(offsets_ms)), low_ms, high_ms, float(offsets_ms.std(ddof=1)))
    return Delay(*spread, fiducial_ms, wave, used_s, offsets_ms, len(beats) - len(used_s), len(waves) > 1)


def _normal(r_s: Floats) -> NDArray[np.bool_]:
    """Marks the beats that came neither early nor after a pause. In bigeminy, the later beats count."""
    before_s = np.diff(r_s)
    windows = sliding_window_view(np.pad(before_s, 5, mode="reflect"), 11)
    usual_s = np.percentile(windows, 70, axis=1)
    early = before_s < (1 - ECTOPIC) * usual_s
    paused = (before_s > (1 + ECTOPIC / 2) * usual_s) & np.concatenate(([False], early[:-1]))
    return np.concatenate(([True], ~early & ~paused))


def _middle(values: Floats) -> Floats:
    """The mean of the middle half: as robust as the median, and not tied to the sample grid."""
    quarter = values.shape[-1] // 4
    return np.asarray(np.sort(values)[..., quarter : values.shape[-1] - quarter].mean(axis=-1))


def _interval(offsets_ms: Floats) -> tuple[float, float]:
    """A block bootstrap, since the offset swings with the breath and neighbours are alike."""
    count = len(offsets_ms)
    starts = np.random.default_rng(0).integers(0, count, (RESAMPLES, -(-count // BLOCK), 1))
    rows = (starts + np.arange(BLOCK)).reshape(RESAMPLES, -1)[:, :count] % count
    low_ms, high_ms = np.percentile(_middle(offsets_ms[rows]), (2.5, 97.5))
    return float(low_ms), float(high_ms)


def _check_steady(offsets_ms: Floats, source: str) -> None:
    first, _, last = (float(_middle(part)) for part in np.array_split(offsets_ms, 3))
    if abs(last - first) > MOST_DRIFT_MS:
        raise Refusal(
            f"the {source}'s offset moved from {first:.0f} to {last:.0f} ms during the measurement; "
            "let the patient settle, and measure again"
        )
    if (jitter_ms := offsets_ms.std(ddof=1)) > MOST_JITTER_MS:
        raise Refusal(
            f"the {source}'s pulses scatter by {jitter_ms:.0f} ms, over {MOST_JITTER_MS:g}; "
            "place the sensor anew, and keep the patient still"
        )


def quartiles(trace: RawTrace, r_s: Floats, after_ms: Floats) -> Floats:
    """The lower quartile, mean and upper quartile of the beats, each less its own mean and slope."""
    beats = trace.at(r_s[-PLOTTED_BEATS:, None] + after_ms / 1e3)
    beats = beats[np.isfinite(beats).all(axis=1)]
    if not len(beats):
        return np.full((3, len(after_ms)), np.nan)
    beats -= beats.mean(axis=1, keepdims=True)
    ramp = after_ms - after_ms.mean()
    slopes = beats @ ramp / (ramp @ ramp)  # breathing tilts each beat its own way
    beats -= (slopes - slopes.mean())[:, None] * ramp
    low, high = np.percentile(beats, (25, 75), axis=0)
    return np.array([low, beats.mean(axis=0), high])


def plot(delay: Delay, traces: Mapping[str, RawTrace], kind: str) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 2.1 * len(traces) + 2), layout="constrained")
    *panels, scatter = figure.subplots(len(traces) + 1, squeeze=False)[:, 0]
    after_ms = np.arange(-BEFORE_MS, max(AFTER_MS, delay.offset_ms + 200), 2.0)
    for axes, (name, trace) in zip(panels, traces.items(), strict=True):
        low, mean, high = quartiles(trace, delay.r_s, after_ms)
        axes.fill_between(after_ms, low, high, color=COLOURS[0], alpha=0.25, linewidth=0, label="middle half")
        axes.plot(after_ms, mean, color=COLOURS[0], label="mean beat")
        axes.axvline(0, color=COLOURS[6], linewidth=0.8, label="R")
        axes.axvline(delay.fiducial_ms, color=COLOURS[2], linestyle=":", label="fiducial")
        axes.axvline(delay.offset_ms, color=COLOURS[1], linestyle="--", label="pulse")
        axes.set(ylabel=name, xlim=after_ms[[0, -1]])
    panels[-1].set_xlabel("ms after R")
    panels[0].legend(loc="upper right", fontsize=8)
    scatter.plot(delay.r_s - delay.r_s[0], delay.offsets_ms, ".", color=COLOURS[0])
    scatter.axhspan(delay.ci_low_ms, delay.ci_high_ms, color=COLOURS[1], alpha=0.3, linewidth=0)
    scatter.axhline(delay.offset_ms, color=COLOURS[1], linestyle="--")
    scatter.set(xlabel="s", ylabel="offset, ms")
    figure.suptitle(
        f"R to pulse {delay.offset_ms:.1f} ms (95 %: {delay.ci_low_ms:.1f} to {delay.ci_high_ms:.1f}), "
        f"jitter {delay.jitter_ms:.1f} ms, {len(delay.r_s)} beats"
    )
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=110)
    return image.getvalue()
