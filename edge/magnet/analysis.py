"""Measures what the magnet did to a recorded ECG: wavelet scales, phase coupling, and the best lead."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pywt
from msgspec import Struct
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from edge.analysis.hindsight import filled
from edge.analysis.marks import find_reference
from edge.analysis.score import score
from edge.detect.baselines.kurtosis import BLOCK_S, LEAST_BLOCKS, KurtosisDetector
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import Channel, Recording
from edge.magnet.leads import rows_between
from edge.magnet.live import LEAST_RATE_HZ
from edge.magnet.removal.traces import ratio

RATE_HZ = 512.0  # Every record is brought to this rate, so that a scale is always the same band.
LEVELS = 8
WAVELET = "sym4"  # The wavelet study names no wavelet. This one is short and nearly symmetric.
PAD_ROWS = 2048  # The transform joins the two ends, so they are padded by over the widest wavelet.
# A hit lies this near R. The detector fires on the upstroke, and the MHD wave is later.
HIT_S = (-0.07, 0.03)
SCORED_FROM_S = BLOCK_S * LEAST_BLOCKS  # The detector has learned by then.


class ScaleScore(Struct, frozen=True):
    name: str
    low_hz: float
    high_hz: float
    ppv_percent: float  # It is NaN where nothing was detected.
    sensitivity_percent: float


class Scales(NamedTuple):
    parts: dict[str, Floats]  # D1 to D8 and A8 add up to the signal.
    ranked: list[ScaleScore]  # These are the scores of D1 to D8, the best first.
    rebuilt: Floats  # This is the sum of the best two.
    whole_score: ScaleScore
    rebuilt_score: ScaleScore


def rank_scales(
    ecg: Floats, beats_s: Floats, progress: Callable[[float], None] = lambda share: None
) -> Scales:
    """Mallat's multiresolution analysis of a lead at RATE_HZ, scored against reference beats."""
    # The transform is undecimated, or a beat's height would depend on where it fell among the samples.
    padded = np.pad(ecg, (PAD_ROWS, PAD_ROWS + -len(ecg) % 2**LEVELS), mode="reflect")
    bands = pywt.mra(padded, WAVELET, LEVELS, transform="swt")
    rest, *details = (part[PAD_ROWS:][: len(ecg)] for part in bands)
    parts = {f"D{level}": part for level, part in enumerate(reversed(details), 1)}
    scores = []
    for level, (name, part) in enumerate(parts.items(), 1):
        scores.append(_scored(name, part, beats_s, RATE_HZ / 2 ** (level + 1), RATE_HZ / 2**level))
        progress(level / (LEVELS + 2))  # Two more signals are scored below.
    ranked = sorted(scores, key=_merit, reverse=True)
    best = ranked[:2]
    rebuilt = parts[best[0].name] + parts[best[1].name]
    band_hz = min(s.low_hz for s in best), max(s.high_hz for s in best)
    whole_score = _scored("whole signal", ecg, beats_s, 0.0, RATE_HZ / 2)
    rebuilt_score = _scored(" + ".join(s.name for s in best), rebuilt, beats_s, *band_hz)
    return Scales(parts | {f"A{LEVELS}": rest}, ranked, rebuilt, whole_score, rebuilt_score)


def _merit(scale: ScaleScore) -> tuple[bool, float, float]:
    """Scales rank by PPV. One that misses most beats could have a perfect PPV, so it goes last."""
    return scale.sensitivity_percent >= 50, float(np.nan_to_num(scale.ppv_percent)), scale.sensitivity_percent


def _scored(name: str, signal: Floats, beats_s: Floats, low_hz: float, high_hz: float) -> ScaleScore:
    detector = KurtosisDetector(RATE_HZ, 1, lowpass=False)
    found_s = np.flatnonzero([detector.step((x,)) is not None for x in signal.tolist()]) / RATE_HZ
    result = score(beats_s[beats_s > SCORED_FROM_S], found_s, (HIT_S[1] - HIT_S[0]) / 2, sum(HIT_S) / 2)
    return ScaleScore(name, low_hz, high_hz, result.ppv_percent, result.sensitivity_percent)


SEGMENT_S = 4.0  # The segments overlap by half.
TOP_HZ = 20.0  # The wavelet study finds the ECG's power below this, and the magnet's below half of it.
SIGNIFICANCE = 0.01  # An uncoupled pair passes for coupled with this probability.


class Coupling(Struct, frozen=True):
    name: str
    segments: int
    pulse_hz: float
    pulse_pairs: int  # So many frequencies are coupled to the pulse's.
    coupled_percent: float  # This share of all pairs is coupled.
    low_power_percent: float  # This share of the power from 0.5 to 40 Hz lies below 10 Hz.


class Bispectrum(NamedTuple):
    frequency_hz: Floats
    bicoherence: Floats  # It is the squared bispectrum with the amplitudes divided out, from 0 to 1.
    coupling: Coupling


def bispectrum(name: str, samples: Floats, rate_hz: float, pulse_hz: float, segments: int) -> Bispectrum:
    """Measures quadratic phase coupling: whether the wave at f1 + f2 keeps its phase to f1 and f2."""
    length = round(SEGMENT_S * rate_hz)
    windows = sliding_window_view(samples, length)
    pieces = signal.detrend(windows[np.linspace(0, len(windows) - 1, segments).astype(int)])
    spectra = np.fft.rfft(pieces * np.hanning(length))
    bins = np.arange(2, round(TOP_HZ * SEGMENT_S) + 1)
    pairs, sums = spectra[:, bins, None] * spectra[:, None, bins], spectra[:, bins[:, None] + bins]
    squared = np.abs((pairs * sums.conj()).sum(axis=0)) ** 2
    bicoherence = ratio(squared, (np.abs(pairs) ** 2).sum(axis=0) * (np.abs(sums) ** 2).sum(axis=0))
    # This is the limit for any coherence of Gaussian noise. It depends on the number of segments, so only
    # results from equal numbers can be compared.
    coupled = bicoherence > 1 - SIGNIFICANCE ** (1 / (segments - 1))
    frequency_hz = bins / SEGMENT_S
    power = (np.abs(spectra) ** 2).sum(axis=0)
    low, whole = (power[2 : round(top_hz * SEGMENT_S)].sum() for top_hz in (TOP_HZ / 2, 2 * TOP_HZ))
    pulse_pairs = int(coupled[np.abs(frequency_hz - pulse_hz).argmin()].sum())
    percents = 100 * float(coupled[np.triu_indices(len(bins), 1)].mean()), 100 * float(ratio(low, whole))
    return Bispectrum(frequency_hz, bicoherence, Coupling(name, segments, pulse_hz, pulse_pairs, *percents))


BEAT_S = (-0.25, 0.55)
LEVEL_S, R_S, WAVE_S = (-0.09, -0.05), (-0.03, 0.015), (0.07, 0.45)  # At 7 T the wave starts just after R.
USABLE = 0.3  # An R under this share of the tallest drowns in noise, however small its wave.
CLEAR, MARGINAL = 0.5, 1.0  # These are limits on the ratio of the MHD wave to R.


class LeadRatio(Struct, frozen=True):
    lead: str
    unit: str
    r_height: float
    wave_height: float
    ratio: float


AFTER_R_S = np.arange(*(round(s * RATE_HZ) for s in BEAT_S)) / RATE_HZ  # These are a median beat's times.


def lead_ratio(lead: Channel, beat: Floats, wave: Floats) -> LeadRatio:
    r_height, wave_height = (
        float(np.abs(beat[_within(R_S)]).max()),
        float(np.abs(wave[_within(WAVE_S)]).max()),
    )
    ratio = wave_height / r_height if r_height else math.nan
    return LeadRatio(lead.name, lead.unit, r_height, wave_height, ratio)


def advice(ratios: Sequence[LeadRatio]) -> str:
    least = USABLE * max(lead.r_height for lead in ratios)
    best = min((lead for lead in ratios if lead.r_height >= least), key=lambda lead: lead.ratio)
    size = f"its MHD wave is {best.ratio:.2f} times its R wave"
    if best.ratio < CLEAR:
        return f"Trigger from {best.lead}: {size}."
    if best.ratio < MARGINAL:
        return f"Trigger from {best.lead}, and watch for pulses on the wave: {size}."
    return (
        f"No lead is good. The best is {best.lead}: {size}. "
        "Trigger from the pad, or move the electrodes closer together and away from the aorta."
    )


def _within(span_s: tuple[float, float]) -> np.typing.NDArray[np.bool_]:
    return (span_s[0] <= AFTER_R_S) & (span_s[1] >= AFTER_R_S)


LONGEST_S = 300.0  # Of a longer stretch, only the end is analysed.
SHORTEST_S, LEAST_BEATS = 10.0, 6


@dataclass(frozen=True)
class Stretch:
    """Leads at the analysis rate. Its beats count from its own start."""

    start_s: float
    rows: Floats
    beats_s: Floats
    origin: str  # This says in words where the beats come from.

    @property
    def seconds(self) -> float:
        return len(self.rows) / RATE_HZ

    def median_beat(self) -> Floats:
        """Each beat is measured from the level before its QRS."""
        offsets, at = (np.rint(times_s * RATE_HZ).astype(int) for times_s in (AFTER_R_S, self.beats_s))
        beats = self.rows[at[(at >= -offsets[0]) & (at < len(self.rows) - offsets[-1]), None] + offsets]
        return np.asarray(np.median(beats - beats[:, _within(LEVEL_S)].mean(axis=1, keepdims=True), axis=0))


class MagnetStudy:
    """The analysis of a stretch inside the bore. Scales and coupling are those of lead number `lead`."""

    def __init__(
        self,
        leads: Sequence[Channel],
        lead: int,
        inside: Stretch,
        outside: Stretch | None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        self.lead, self.inside, samples = lead, inside, inside.rows[:, lead]
        self.beats = {"outside": outside.median_beat()} if outside else {}
        beat = self.beats["inside"] = inside.median_beat()
        # Without an outside beat to subtract, the T wave counts as part of the MHD wave.
        self.ratios = list(map(lead_ratio, leads, beat.T, (beat - self.beats.get("outside", 0)).T))
        self.scales = rank_scales(samples, inside.beats_s, progress)
        signals = [("outside", outside.rows[:, lead], outside)] if outside else []
        signals += [("inside", samples, inside), ("inside, rebuilt", self.scales.rebuilt, inside)]
        segments = int(2 * min(part.seconds for _, _, part in signals) / SEGMENT_S) - 1
        self.bispectra = [
            bispectrum(name, trace, RATE_HZ, 1 / float(np.median(np.diff(part.beats_s))), segments)
            for name, trace, part in signals
        ]


def main_lead(record: Recording, leads: Sequence[Channel]) -> int:
    """The lead that has the role `ecg`, or else the first."""
    names = [lead.name for lead in leads]
    wanted = record.roles["ecg"].name if "ecg" in record.roles else ""
    return names.index(wanted) if wanted in names else 0


def stretch_of(
    record: Recording, leads: Sequence[Channel], lead: int, span_s: tuple[float, float], reference: str | None
) -> Stretch:
    if (rate_hz := leads[0].rate_hz) < LEAST_RATE_HZ:
        raise RecordError(f"{record.path} has {rate_hz:g} Hz; record at {LEAST_RATE_HZ:g} Hz or more")
    start_s, rows = rows_between(leads, span_s, LONGEST_S)
    seconds = len(rows) / rate_hz
    marks = find_reference(replace(record, roles={"ecg": leads[lead]}), reference)
    assert marks  # A record with an ECG always has a reference.
    beats_s = np.unique(marks.times_s[(marks.times_s >= start_s) & (marks.times_s < start_s + seconds)])
    rows = filled(rows)
    if seconds < SHORTEST_S or len(beats_s) < LEAST_BEATS or not np.ptp(rows[:, lead]):
        raise RecordError(
            f"{leads[lead].name} of {record.path} from {start_s:g} s has {seconds:.0f} s and {len(beats_s)} "
            f"beats; choose a live lead and a stretch of {SHORTEST_S:g} s and {LEAST_BEATS} beats or more"
        )
    up, down = Fraction(RATE_HZ / rate_hz).limit_denominator(2000).as_integer_ratio()
    rows = signal.resample_poly(rows - np.median(rows, axis=0), up, down, padtype="line")
    origin = marks.origin + f" ({marks.warning})" * bool(marks.warning)
    return Stretch(start_s, np.asarray(rows, dtype=np.float64), beats_s - start_s, origin)
