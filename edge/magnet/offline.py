"""Cleans a whole recording, and measures stroke volume and pulse transit from the wave that was removed."""

import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import Channel, Recording
from edge.magnet.leads import measured
from edge.magnet.live import LiveCleaner, State
from edge.magnet.removal.remover import Method
from edge.magnet.removal.traces import foot, smooth

BLOCK_S = 10.0
USUAL_SHARE = 0.5  # With fewer normal beats than this, the outside beat does not stand for the person.


class SeenBeat(NamedTuple):
    time_s: float
    normal: bool
    state: State  # This was the cleaner's state once it had the beat.


@dataclass
class Cleaned:
    leads: list[Channel]
    beats: list[SeenBeat] = field(default_factory=list)

    @property
    def learned_s(self) -> list[float]:
        """Each time at which a wave had been learned."""
        pairs = zip(self.beats, self.beats[1:], strict=False)
        return [now.time_s for before, now in pairs if now.state == "cleaning" != before.state]

    def warnings(self) -> list[str]:
        """What a user must know before trusting the result."""
        learned_s, notes = self.learned_s, []
        inside = [beat.normal for beat in self.beats if beat.state != "outside"]
        if not inside:
            notes.append("no MHD wave was found after beats like the outside ones, so nothing was removed")
        elif np.mean(inside) < USUAL_SHARE:
            notes.append("most beats are unlike those outside; check that person and electrodes are the same")
        if inside and not learned_s:
            notes.append("no wave was steady for long enough to be learned; do not trust what was removed")
        notes += [
            f"the wave changed and was learned anew by {time_s:.0f} s, with any ST change up to then"
            for time_s in learned_s[1:]
        ]
        return notes


def reference_of(record: Recording) -> tuple[Channel, bool]:
    """What drives Gregory's filters, and whether that is a PPG."""
    for role in ("carotid", "ppg"):
        if role in record.roles:
            return measured(record, record.roles[role]), role == "ppg"
    raise RecordError(
        f"Gregory's method needs a carotid lead or a PPG, and {record.path} has only {record.listing}; "
        "name one with --channel carotid=NAME, or use the default method"
    )


def clean(
    leads: Sequence[Channel],
    outside: Floats,
    method: Method = Method.FOLLOW,
    reference: Channel | None = None,
    reference_is_ppg: bool = False,
    progress: Callable[[float], None] = lambda done_s: None,
) -> Cleaned:
    """The leads without the wave, on their own timebase. `outside` has a column for each."""
    rate_hz, length = leads[0].rate_hz, max(lead.length for lead in leads)
    cleaner = LiveCleaner(rate_hz, len(leads), method, reference_is_ppg)
    cleaner.set_baseline(outside)
    delay, step = cleaner.delay_rows, round(BLOCK_S * rate_hz)
    with tempfile.TemporaryFile() as file:  # Twelve hours of twelve leads would not fit a Pi's memory.
        rows = np.memmap(file, np.float64, "w+", shape=(length + delay, len(leads)))
    result = Cleaned([Channel.of(c.name, rate_hz, rows[delay:, n], c.unit) for n, c in enumerate(leads)])
    cleaner.on_beat = lambda time_s, normal: result.beats.append(SeenBeat(time_s, normal, cleaner.state))
    beside = reference.at_rate(rate_hz) if reference else None
    for start in range(0, len(rows), step):
        stop = min(start + step, len(rows))
        block = np.column_stack([lead.padded(start, stop) for lead in leads])
        rows[start:stop] = cleaner.push(block, beside.padded(start, stop) if beside else None)
        progress(stop / rate_hz)
    return result


BEFORE_S, EJECTION_S = 0.04, 0.35  # The wave is measured in this stretch around R.
REFERENCE_BEATS = 20  # The first normal beats after learning have a relative volume of 1.
PULSE_S = (0.08, 0.7)  # The PPG's steepest rise is looked for this long after R.
PULSE_SMOOTH_S, WAVE_SMOOTH_S = 0.012, 0.004
WEAK_PULSE = 0.3  # A pulse with less than this share of the usual rise cannot be timed.


class Circulation(NamedTuple):
    """A value for each beat, or NaN."""

    time_s: Floats
    normal: Floats  # 1 or 0
    relative_stroke_volume: Floats
    stroke_volume_ml: Floats
    arrival_ms: Floats  # It runs from R to the foot of the PPG's pulse.
    transit_ms: Floats  # It runs from the foot of the MHD wave, when ejection starts, to the PPG's foot.
    wave_velocity_m_s: Floats


def circulation(
    leads: Sequence[Channel], cleaned: Cleaned, ppg: Channel | None, reference_ml: float, path_m: float
) -> Circulation:
    """`reference_ml` is the stroke volume of the reference beats, or NaN."""
    time_s = np.array([beat.time_s for beat in cleaned.beats])
    normal = np.array([beat.normal for beat in cleaned.beats], dtype=bool)
    ready = np.array([beat.state == "cleaning" for beat in cleaned.beats], dtype=bool)
    volume, opens_s = np.full(len(time_s), np.nan), math.nan
    first = [_wave(leads, cleaned, at_s) for at_s in time_s[ready & normal][:REFERENCE_BEATS]]
    if any(wave.any() for wave in first):
        usual = np.median(first, axis=0)
        # The voltage is proportional to flow, so its area is to volume. Each lobe counts by its own sign.
        signs = np.sign(usual)
        areas = np.array([_area(_wave(leads, cleaned, at_s), signs, usual) for at_s in time_s[ready]])
        volume[ready] = areas / np.nanmedian(areas[normal[ready]][:REFERENCE_BEATS])
        strongest = usual[:, np.ptp(usual, axis=0).argmax()]
        opens_s = _wave_foot_s(strongest, leads[0].rate_hz)
    arrival_s = _arrivals_s(ppg, time_s) if ppg and len(time_s) else np.full(len(time_s), np.nan)
    transit_s = np.where(arrival_s > opens_s, arrival_s - opens_s, np.nan)
    timing = 1e3 * arrival_s, 1e3 * transit_s, path_m / transit_s
    return Circulation(time_s, 1.0 * normal, volume, reference_ml * volume, *timing)


def _wave(leads: Sequence[Channel], cleaned: Cleaned, at_s: float) -> Floats:
    """Returns what was removed from one beat, against its level at the QRS. A lead with a gap is all zero."""
    rate_hz = leads[0].rate_hz
    before = round(BEFORE_S * rate_hz)
    start = round(at_s * rate_hz) - before
    stop = start + before + round(EJECTION_S * rate_hz)
    raw, clean = (np.column_stack([c.padded(start, stop) for c in group]) for group in (leads, cleaned.leads))
    whole = np.isfinite(raw).all(axis=0)
    wave = np.where(whole, raw, 0) - np.where(whole, clean, 0)
    return np.asarray(wave - wave[: 2 * before].mean(axis=0))


def _area(wave: Floats, signs: Floats, usual: Floats) -> float:
    """The wave's area as a multiple of the usual wave's, over the leads that this beat has."""
    size = float(np.abs(usual[:, wave.any(axis=0)]).sum())
    return float((wave * signs).sum()) / size if size else math.nan


def _wave_foot_s(wave: Floats, rate_hz: float) -> float:
    """The time after R at which the wave's first large lobe begins."""
    wave = smooth(wave[:, None], WAVE_SMOOTH_S * rate_hz)[:, 0]
    large = int(np.argmax(np.abs(wave) > 0.7 * np.abs(wave).max()))
    rising = (wave * np.sign(wave[large]))[: max(2, large + 1)]
    return foot(rising, int(np.gradient(rising).argmax()), 0.0) / rate_hz - BEFORE_S


def _arrivals_s(ppg: Channel, beats_s: Floats) -> Floats:
    rate_hz, found = ppg.rate_hz, np.full((len(beats_s), 2), np.nan)
    # At a fast rate the next pulse would come within the search too.
    spans_s = np.minimum(PULSE_S[1] - PULSE_S[0], np.diff(beats_s, append=math.inf))
    for n, (beat_s, span_s) in enumerate(zip(beats_s, spans_s, strict=True)):
        start, skip = round(beat_s * rate_hz), round(PULSE_S[0] * rate_hz)
        pulse = ppg.padded(start, start + skip + max(3, round(span_s * rate_hz)))
        if np.isfinite(pulse).all():
            pulse = smooth(pulse[:, None], PULSE_SMOOTH_S * rate_hz)[:, 0]
            slopes = np.gradient(pulse)
            steepest = skip + int(slopes[skip:].argmax())
            trough = float(pulse[max(0, steepest - 2 * skip) : steepest + 1].min())
            found[n] = (start + foot(pulse, steepest, trough)) / rate_hz - beat_s, slopes[steepest]
    arrival_s, rises = found[:, 0], found[:, 1]
    if np.isnan(rises).all():
        return arrival_s
    return np.where(rises > WEAK_PULSE * np.nanmedian(rises), arrival_s, np.nan)
