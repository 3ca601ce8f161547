"""Scans one heart under each train of pulses, and scores the images."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from msgspec import Struct, structs

from edge.analysis.cine import quality, radial
from edge.analysis.cine.phantom import BeatingHeart, Images, Imaging, premature
from edge.analysis.cine.segmented import Acquired, RetrospectiveCine, SegmentedScan
from edge.analysis.hindsight import slowed
from edge.analysis.marks import ReferenceBeats
from edge.analysis.scans import find_scans
from edge.analysis.score import Comparison, scanner_comparison
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import Recording
from edge.gate.rhythm import LEAST_INTERVALS, classify

PERFECT, SCANNER, UNTRIGGERED = "true beats", "scanner's own", "no triggering"
STEADY, ALL_CYCLES, NORMAL_CYCLES = "steady heart", "all cycles", "no ectopic cycles"
SCANS = 8
SPACING = 1.25  # Scans start at least this many times their nominal length apart.
FREE_RUN = 0.9  # With no trigger, a cycle lasts this share of the interval, and slips through the beat.
INTERVALS_S = (0.2, 3.0)  # These are 300 to 20 beats a minute.


class PulseTrain(NamedTuple):
    times_s: Floats
    delay_ms: float = 0.0
    jitter_ms: float = math.nan
    false_pulses: int | None = None
    missed_beats: int | None = None

    @classmethod
    def scored(cls, times_s: Floats, comparison: Comparison) -> "PulseTrain":
        score = comparison.score
        return cls(times_s, score.delay_ms, score.jitter_ms, score.fp, score.fn)


class ImageScores(Struct, frozen=True):
    """The scores of one scan, or their means over several. docs/cine.md defines each."""

    ssim: float = math.nan
    ssim_with_delay: float = math.nan
    ssim_steady: float = math.nan
    error_percent: float = math.nan
    sharpness_per_mm: float = math.nan
    diastolic_area_error_percent: float = math.nan
    first_frame_area_error_percent: float = math.nan
    ejection_fraction_error_percent: float = math.nan
    piqe: float = math.nan
    duration_s: float = math.nan


class ScoredCine(NamedTuple):
    frames: Images  # They show the view around the heart.
    truth: Images  # `ssim` compares the frames with these.
    scores: ImageScores


class CineRow(NamedTuple):
    """One way of triggering. A scan that the pulses did not bring to its end is None."""

    scans: list[ScoredCine | None]
    train: PulseTrain = PulseTrain(np.empty(0), math.nan)

    @property
    def finished(self) -> list[ImageScores]:
        return [scan.scores for scan in self.scans if scan]

    @property
    def mean(self) -> ImageScores:
        values = [structs.astuple(scores) for scores in self.finished]
        return ImageScores(*np.mean(values, axis=0).tolist()) if values else ImageScores()

    def summary(self) -> dict[str, object]:
        return {
            **structs.asdict(self.mean),
            "ssim_by_scan": [scan.scores.ssim if scan else None for scan in self.scans],
            **{name: value for name, value in self.train._asdict().items() if name != "times_s"},
        }


class SelfGating(NamedTuple):
    spokes: radial.Spokes
    valleys_s: Floats
    true_beats: int

    def summary(self) -> dict[str, object]:
        counts = {"valleys": len(self.valleys_s), "ectopic_valleys": int(premature(self.valleys_s).sum())}
        return {"rhythm": classify(np.diff(self.valleys_s)), "true_beats": self.true_beats, **counts}


@dataclass
class CineStudy:
    sequence: type[Imaging]
    heart: BeatingHeart
    starts_s: list[float]
    rows: dict[str, CineRow]
    sure: bool  # The reference is sure of its beats in every scan.
    gating: SelfGating | None = None

    @property
    def hardest(self) -> int:
        """The scan in which the pulses did worst, taken together; if possible, one that all finished."""
        rows = [row for name, row in self.rows.items() if name != UNTRIGGERED]
        scores = [[scan.scores.ssim if scan else 2 for scan in row.scans] for row in rows]
        return int(np.sum(scores, axis=0).argmin())

    @property
    def hardest_scans(self) -> dict[str, ScoredCine | None]:
        return {name: row.scans[self.hardest] for name, row in self.rows.items()}

    def summary(self, chosen: str) -> dict[str, object]:
        """The scores of one row, and then of all."""
        return {
            "pulses": chosen,
            **self.rows[chosen].summary(),
            "free_breathing": self.heart.breath is not None,
            "scan_starts_s": self.starts_s,
            "rows": {name: row.summary() for name, row in self.rows.items()},
            **(self.gating.summary() if self.gating else {}),
        }


class Stretches(NamedTuple):
    """What decides where in a recording the simulated scans lie."""

    scans_s: Sequence[tuple[float, float]] = ()  # Each real scan has a start and a stop.
    unsure_s: Floats = np.empty(0)  # The reference is unsure of these beats.

    def allowed(self, starts_s: Floats, length_s: float) -> tuple[Floats, bool]:
        """Those starts of a scan at which the reference is sure, and whether there were any.

        They lie in real scans if they can, since that is where the pulses were put to the test.
        """
        sure = np.equal(*np.searchsorted(self.unsure_s, (starts_s - 1, starts_s + length_s)))
        real = np.zeros(len(starts_s), bool)
        for start_s, stop_s in self.scans_s:
            real |= (starts_s >= start_s) & (starts_s <= max(start_s + 1, stop_s - length_s))
        return next((starts_s[it] for it in (sure & real, sure) if it.any()), starts_s), bool(sure.any())


ANYWHERE = Stretches()


def stretches_of(record: Recording, marks: ReferenceBeats) -> Stretches:
    unsure_s = marks.times_s[marks.unsure] if len(marks.unsure) else np.empty(0)
    return Stretches([(scan.start_s, scan.stop_s) for scan in find_scans(record)], unsure_s)


def scanner_trains(
    record: Recording, beats_s: Floats, skip_s: float, window_s: float
) -> dict[str, PulseTrain]:
    """The scanner's own triggers from each sensor, except those of which its log may lack some."""
    roles = [role for role in ("ecg", "ppg") if role in record.roles and len(record.vendor_marks(role))]
    return {
        f"{SCANNER}, {role}" if roles[1:] else SCANNER: PulseTrain.scored(record.vendor_marks(role), found)
        for role in roles
        if (found := scanner_comparison(record, role, beats_s, skip_s, window_s)).whole
    }


def heart_of(record: Recording, beats_s: Floats, breathing: bool) -> BeatingHeart:
    """A heart with these beats. With `breathing` it follows the belt, if the recording has one that moves."""
    beats_s = np.unique(beats_s[(beats_s >= 0) & (beats_s <= record.seconds)])
    if len(beats_s) < 3 or not INTERVALS_S[0] <= np.median(np.diff(beats_s)) <= INTERVALS_S[1]:
        raise RecordError(
            f"the {len(beats_s)} reference beats in {record.path} are no heartbeat of 20 to 300 bpm; "
            "check --reference"
        )
    if not breathing or not (belt := record.roles.get("resp")):
        return BeatingHeart(beats_s)
    slow = slowed(belt, belt.seconds)
    low, high = np.percentile(slow.all(), (5, 95))
    if high <= low:
        return BeatingHeart(beats_s)
    inspiration = np.clip((slow.all() - low) / (high - low), -0.2, 1.2)
    return BeatingHeart(beats_s, (np.arange(slow.length, dtype=np.float64) / slow.rate_hz, inspiration))


def triggered_study(
    heart: BeatingHeart,
    trains: Mapping[str, PulseTrain],
    sequence: type[SegmentedScan] = RetrospectiveCine,
    skip_s: float = 0.0,
    progress: Callable[[float], None] = lambda share: None,
    stretches: Stretches = ANYWHERE,
    scans: int = SCANS,
) -> CineStudy:
    """Up to `scans` scans, spread over the recording: a dozen beats alone would be a matter of luck."""
    beats_s = heart.beats_s
    first_s = max(skip_s, beats_s[0])
    length_s = SPACING * sequence.nominal_s
    last_s = max(first_s, beats_s[-1] - length_s)
    allowed_s, sure = stretches.allowed(np.arange(first_s, last_s + 0.1, 0.25), length_s)
    spaced_s = allowed_s[:1].tolist()
    for time_s in allowed_s.tolist():
        spaced_s += [time_s] * (time_s >= spaced_s[-1] + length_s)
    count = min(scans, len(spaced_s))
    rows = {PERFECT: CineRow([], PulseTrain(beats_s, 0.0, 0.0, 0, 0))}
    rows |= {name: CineRow([], train) for name, train in trains.items()} | {UNTRIGGERED: CineRow([])}
    starts_s = []
    for n, from_s in enumerate(spaced_s[k * len(spaced_s) // count] for k in range(count)):
        # The scan starts half way between two beats, so that jitter does not decide which is the first.
        beat = int(np.clip(np.searchsorted(beats_s, from_s), 1, len(beats_s) - 1))
        start_s = max(first_s, float(beats_s[beat - 1] + beats_s[beat]) / 2)
        scan = sequence(float(np.clip(heart.interval_s(start_s, start_s + sequence.nominal_s), *INTERVALS_S)))
        if perfect := scan.acquire(heart, beats_s, start_s):
            starts_s.append(start_s)
            for row, scored in zip(rows.values(), _scans(scan, heart, rows, start_s, perfect), strict=True):
                row.scans.append(scored)
        progress((n + 1) / count)
    if not starts_s:
        raise RecordError(
            f"the true beats end at {beats_s[-1]:.0f} s, too soon for a scan of {sequence.nominal_s:g} s "
            f"from {first_s:.0f} s; lower --skip-s, or give a longer recording"
        )
    return CineStudy(sequence, heart, starts_s, rows, sure)


def _scans(
    scan: SegmentedScan, heart: BeatingHeart, rows: Mapping[str, CineRow], start_s: float, perfect: Acquired
) -> Iterator[ScoredCine | None]:
    """One scan under each row's pulses."""
    steady = BeatingHeart.steady(start_s, start_s + 2 * scan.nominal_s, scan.interval_s)
    free_run = PulseTrain(start_s + FREE_RUN * scan.interval_s * np.arange(2 * scan.segments + 1))

    @cache
    def on_beats(patient: BeatingHeart, delay_s: float) -> Acquired | None:
        if patient is heart and not delay_s:
            return perfect
        return scan.acquire(patient, patient.beats_s + delay_s, start_s + delay_s)

    true = quality.trace_ventricle(perfect.frames, scan.matrix, scan.levels)
    for name, row in rows.items():
        train = free_run if name == UNTRIGGERED else row.train
        delay_s = 0.0 if math.isnan(train.delay_ms) else train.delay_ms / 1e3
        got = perfect if name == PERFECT else scan.acquire(heart, train.times_s, start_s + delay_s)
        delayed, ideal = on_beats(heart, delay_s), on_beats(steady, delay_s)
        yield _scored(scan, got, (delayed, perfect, ideal), true) if got and delayed and ideal else None


def self_gated_study(
    heart: BeatingHeart,
    skip_s: float = 0.0,
    progress: Callable[[float], None] = lambda share: None,
    stretches: Stretches = ANYWHERE,
) -> CineStudy:
    """One scan from `skip_s` on, or earlier if it would not fit: no detector has to learn for it."""
    first_s, last_s = heart.beats_s[[0, -1]].tolist()
    if last_s - first_s < radial.SCAN_S:
        raise RecordError(
            f"the true beats span {last_s - first_s:.1f} s, and a self-gated scan takes {radial.SCAN_S:g} s; "
            "give a longer recording"
        )
    latest_s = last_s - radial.SCAN_S
    starts_s = np.arange(min(max(skip_s, first_s), latest_s), latest_s + 0.1, 0.25)
    allowed_s, sure = stretches.allowed(starts_s, radial.SCAN_S)
    start_s = float(allowed_s[0])
    stop_s = start_s + radial.SCAN_S
    cines = {}
    for patient, rejects in (
        (BeatingHeart.steady(start_s, stop_s, heart.interval_s(start_s, stop_s)), {STEADY: False}),
        (heart, {ALL_CYCLES: False, NORMAL_CYCLES: True}),
    ):
        spokes = radial.acquire_spokes(patient, start_s)
        if len(valleys_s := spokes.valleys_s()) <= LEAST_INTERVALS:
            raise RecordError(
                f"the centre of k-space shows {len(valleys_s)} beats from {start_s:.0f} to {stop_s:.0f} s, "
                "too few to sort by; choose another stretch with --skip-s"
            )
        for name, reject in rejects.items():
            cines[name] = Acquired(radial.sorted_cine(spokes, valleys_s, reject), radial.SCAN_S)
            progress(len(cines) / 3)
    scan = radial.SelfGatedCine()
    true = quality.trace_ventricle(cines[STEADY].frames, scan.matrix, scan.levels)
    rows = {name: CineRow([_scored(scan, it, [cines[STEADY]] * 3, true)]) for name, it in cines.items()}
    beats = int(np.sum((heart.beats_s > start_s) & (heart.beats_s < stop_s)))
    return CineStudy(type(scan), heart, [start_s], rows, sure, SelfGating(spokes, valleys_s, beats))


def _scored(scan: Imaging, got: Acquired, truths: Sequence[Acquired], true: quality.Ventricle) -> ScoredCine:
    """`truths` are the true beats with the pulses' delay, those without it, and a steady heart."""
    frames, delayed = got.frames, truths[0].frames
    found = true if got is truths[1] else quality.trace_ventricle(frames, scan.matrix, scan.levels)
    scores = ImageScores(
        ssim=quality.ssim(frames, delayed),
        ssim_with_delay=quality.ssim(frames, truths[1].frames),
        ssim_steady=quality.ssim(frames, truths[2].frames),
        error_percent=quality.error_percent(frames, delayed),
        sharpness_per_mm=found.sharpness_per_mm,
        diastolic_area_error_percent=100 * float(found.areas_mm2.max() / true.areas_mm2.max() - 1),
        first_frame_area_error_percent=100 * float(found.areas_mm2[0] / true.areas_mm2[0] - 1),
        ejection_fraction_error_percent=found.ejection_percent - true.ejection_percent,
        piqe=quality.piqe(frames[len(frames) // 5], scan.greys),  # in mid-ejection
        duration_s=got.duration_s,
    )
    return ScoredCine(frames, delayed, scores)
