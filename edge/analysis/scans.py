"""Finds the scans in a recording. The console's verdicts, `report`, `cine` and `export` all use this."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import fft

from edge.analysis.hindsight import around
from edge.dsp.types import Floats
from edge.formats.record import BLOCK_ROWS, Channel, Note, Recording

LEAST_PAUSE_S, PAUSE_RATIO = 4.0, 3.5  # A pause between scans lasts so many seconds, and intervals of syncs.
LONGEST_WAIT_S = 12.0  # A triggered scan may wait this long for its next pulse.
LONGEST_TR_S = 20.0  # A sparse fMRI run may have this repetition time.
LEAST_SIGNS = 3  # Fewer syncs, or seconds of noise, are strays.
LOUDER = {"pad_ref": 3.0, "ecg": 1.7}  # A sequence is so many times as loud as the quietest seconds.
# This share of an ECG's noise must repeat, as the gradients' does and muscles' does not.
PERIODIC_SHARE = 0.45
LEAST_RATE_HZ = 200.0  # A slower ECG cannot show the gradients.
SYNCS, MARKERS = "syncs", "markers"
_START, _STOP = re.compile(r"\b(start|begin)", re.IGNORECASE), re.compile(r"\b(stop|end)", re.IGNORECASE)


class Scan(NamedTuple):
    start_s: float
    stop_s: float
    found_from: str  # It is SYNCS, MARKERS, or words that name the noisy channel.
    ended: bool = True  # It is false if the recording ends too soon to tell.
    syncs_s: Floats = np.empty(0)


def find_scans(record: Recording, levels: Mapping[str, Floats] | None = None) -> list[Scan]:
    """The scans that the syncs show, and where there are none, those that noise or else markers show.

    `levels` holds the `noise_levels` of each channel, if they are known already.
    """
    if levels is None:
        levels = {role: noise_levels(record.roles[role], role) for role in LOUDER if role in record.roles}
    found = []
    for syncs_s, ended in _trains(record, record.times_of("sync")):
        stop_s = float(syncs_s[-1] + np.median(np.diff(syncs_s)))
        found.append(Scan(float(syncs_s[0]), min(stop_s, record.seconds), SYNCS, ended, syncs_s))
    for role, level in levels.items():
        for loud_s, ended in _trains(record, _loud_seconds(level, LOUDER[role]), ratio=0):
            found.append(Scan(float(loud_s[0]), float(loud_s[-1]) + 1, f"noise in {role}", ended))
    scans: list[Scan] = []
    for scan in (*found, *_marked(record)):
        if not any(scan.start_s < other.stop_s and other.start_s < scan.stop_s for other in scans):
            scans.append(scan)
    return sorted(scans, key=lambda scan: scan.start_s)


def _trains(record: Recording, times_s: Floats, ratio: float = PAUSE_RATIO) -> Iterator[tuple[Floats, bool]]:
    """The signs of a running scanner, split at each pause, and whether a pause follows each train."""
    if not len(times_s):
        return
    intervals_s = np.diff(times_s)
    waits_s = np.append(intervals_s, record.seconds - times_s[-1])
    neighbours_s = np.pad(intervals_s, (1, 2), constant_values=np.inf)
    usual_s = np.minimum(neighbours_s[:-2], neighbours_s[2:]).clip(0, LONGEST_TR_S)
    pauses = (waits_s > LEAST_PAUSE_S) & (waits_s >= ratio * usual_s)
    # A triggered sequence is silent while the box sends no pulses, and goes on with the next one.
    pulses_s = record.times_of("pulse")
    before, at, after = np.searchsorted(pulses_s, (times_s - LEAST_PAUSE_S, times_s, times_s + waits_s - 1))
    pauses &= ~((at > before) & (after - at < 2) & (waits_s < LONGEST_WAIT_S))
    for first, stop in pairwise([0, *np.flatnonzero(pauses[:-1]) + 1, len(times_s)]):
        if stop - first >= LEAST_SIGNS:
            yield times_s[first:stop], bool(pauses[stop - 1])


def _marked(record: Recording) -> Iterator[Scan]:
    """A scan lasts from a marker that says start or begin to the next that says one of these, stop or end."""
    notes = [it for it in record.notes if it.kind == "marker"]
    markers = [it for it in notes if _START.search(it.text) or _STOP.search(it.text)]
    for marker, following in pairwise([*markers, end := Note(record.seconds, "")]):
        if _START.search(marker.text):
            yield Scan(marker.time_s, following.time_s, MARKERS, following is not end)


def noise_levels(channel: Channel, role: str) -> Floats:
    """A row for each whole second: the size of the noise, and 1 if it could be a sequence's or else 0."""
    rows, length = [np.empty((0, 2))], int(channel.rate_hz)
    seconds = int(channel.seconds + 1e-6) if role == "pad_ref" or length >= LEAST_RATE_HZ else 0
    step = max(1, BLOCK_ROWS // max(1, length))
    for first in range(0, seconds, step):
        starts = np.ceil(np.arange(first, min(seconds, first + step)) * channel.rate_hz - 1e-6).astype(int)
        frames = around(channel.padded(starts[0], starts[-1] + length), starts - starts[0], 0, length - 1)
        frames[~np.isfinite(frames).all(axis=1)] = 0
        rows.append(_gradient_noise(frames) if role == "ecg" else np.c_[frames.std(axis=1), starts >= 0])
    return np.concatenate(rows)


def _gradient_noise(frames: Floats) -> Floats:
    """The gradients add sharp edges to an ECG, which repeat with each slice or line."""
    length, edges = frames.shape[1], np.diff(frames, 2)
    limits = np.quantile(np.abs(edges), 0.9, axis=1, keepdims=True)  # Clipping here cuts the QRS down.
    powers = np.abs(fft.rfft(np.clip(edges, -limits, limits), 2 * length)) ** 2
    for mains_hz in (50, 60):
        powers[:, np.abs((np.arange(length + 1) / 2 + mains_hz / 2) % mains_hz - mains_hz / 2) < 2] = 0
    likeness = fft.irfft(powers)
    repeats = likeness[:, round(0.03 * length) : round(0.3 * length)].max(axis=1)
    return np.column_stack((np.sqrt(likeness[:, 0]), repeats > PERIODIC_SHARE * likeness[:, 0]))


def _loud_seconds(levels: Floats, louder: float) -> Floats:
    sizes, possible = levels.T
    # Any two seconds hold a stroke of the cold head, which so counts as quiet. A size of 0 is a gap.
    pairs = np.maximum(sizes[1:], sizes[:-1])[(sizes[1:] > 0) & (sizes[:-1] > 0)]
    quiet = np.quantile(pairs, 0.03) if len(pairs) else math.inf
    return np.flatnonzero((sizes > louder * quiet) & (possible > 0)).astype(np.float64)
