"""Finds the beats in past frames without knowing their shape, and weighs whether they are real."""

from typing import NamedTuple

import numpy as np

from edge.detect.pad.beats import LEAD, LONGEST, SHORTEST, Fold, Marks, density, interval_cost
from edge.detect.pad.frames import frames
from edge.detect.pad.history import WHITENER_ORDER, View, inside, whitener
from edge.dsp.stats import (
    TINY,
    around,
    autocorrelation,
    correlation,
    filtered,
    local_maxima,
    peaks,
    quantile,
    slide,
    smooth,
)
from edge.dsp.types import Floats, Job

FEWEST_BEATS = 4  # as many as 8 s hold at 30 beats a minute
SEEDS_TRIED, SEEDS_GROWN = 8, 3  # so many loud moments are tried as a beat, and the best grown into chains
BEFORE, AFTER = frames(0.15), frames(0.3)  # a seed's reach about its loudest frame
SOUND_WEIGHT = 0.6  # the weight of the heart sounds in a match, where the wave's is 1
# A match that is the share s of the usual one earns its chain MATCH_NATS * (s - MATCH_SHARE).
MATCH_NATS, MATCH_SHARE = 12.0, 0.55
ODD_NATS = 3.5  # the most that an unexpected interval costs
_LAGS = np.arange(LONGEST + 1)
_PERIODS = np.geomspace(frames(0.25), frames(2.0), 20)[:, None]
_ANY_PERIOD = np.maximum(-2 * np.log1p((np.log((_LAGS + 0.1) / _PERIODS) / 0.15) ** 2), -ODD_NATS)

OVERFIT = 0.025  # nats a frame that a free choice of marks finds in noise
FINEST = 0.04  # detail under this share of the power earns no credit
SOUND_TRUST = 0.7  # the sounds' evidence counts less than the wave's, because their bands overlap

# A copy is compared from well before its mark, because ringing lacks the quiet that precedes a beat.
COPY = (frames(0.28), frames(0.15))
COPY_HEIGHT = 0.3
# Second sounds are common at the first of these times after a beat and rare at the second, and premature
# beats the reverse. So the sooner a complex comes, the closer it must correlate to count as a beat.
SYSTOLE, COPY_MATCH = (frames(0.33), frames(0.48)), (0.92, 0.8)


class Candidate(NamedTuple):
    marks: Marks
    nats: float


def search(view: View) -> Job[Candidate]:
    """Take loud moments as trial beats, chain up their look-alikes, and keep the chain with most evidence."""
    loudness = smooth(view.wave**2, 3) * view.calm
    seeds = peaks(loudness, frames(0.15))
    seeds = seeds[(seeds > BEFORE) & (seeds < len(loudness) - AFTER)]
    seeds = seeds[np.argsort(-loudness[seeds])[:SEEDS_TRIED]]
    trials = []
    for seed in seeds:
        yield
        match = _match(view, np.array([seed]), BEFORE, AFTER)
        tops = peaks(match, SHORTEST // 2)
        best = tops[np.argsort(-match[tops])[: max(3, len(match) // frames(1.6))]]
        if len(best) >= 3:
            trials.append((float(match[best[1:]].mean()), np.sort(best)))
    trials.sort(key=lambda trial: -trial[0])
    found: list[Candidate] = []
    for _, alike in trials:
        # Look-alikes that an earlier chain holds would only find that chain again.
        if any(_on_chain(alike, earlier.marks) for earlier in found):
            continue
        yield
        marks = yield from _chain(_match(view, alike, BEFORE, AFTER), alike, _ANY_PERIOD)
        marks = yield from refine(view, marks)
        yield
        found.append((yield from weigh(view, drop_second_sounds(view, marks))))
        if len(found) == SEEDS_GROWN:
            break
    return max(found, key=lambda one: one.nats, default=Candidate(seeds[:0], -np.inf))


def refine(view: View, marks: Marks) -> Job[Marks]:
    """Mark the beats again, with the mean beat and the rhythm of these marks."""
    if len(marks) < FEWEST_BEATS:
        return marks
    yield
    period = int(quantile(np.diff(marks), 0.25))
    match = _match(view, marks, min(LEAD, period // 3), min(frames(0.5), 2 * period // 3))
    yield
    probability = density(marks)
    costs = np.log(np.maximum(probability / probability.max(), np.exp(-ODD_NATS - 1)))
    return (yield from _chain(match, marks, costs[None]))


def weigh(view: View, marks: Marks) -> Job[Candidate]:
    if len(marks) < FEWEST_BEATS:
        return Candidate(marks, -np.inf)
    yield
    nats = yield from evidence(view, marks)
    return Candidate(marks, total(nats))


def is_tone(view: View) -> bool:
    """Whether the wave repeats faster than any heart: a tone fits every rhythm."""
    sums = autocorrelation(view.wave, SHORTEST)
    return bool((sums[local_maxima(sums)] > 0.8 * sums[0]).any())


def _on_chain(alike: Marks, marks: Marks) -> bool:
    return len(marks) > 0 and quantile(abs(alike[:, None] - marks).min(axis=1), 0.6) <= 1


def _match(view: View, marks: Marks, before: int, after: int) -> Floats:
    """At each frame, the correlation with the mean of the stretches around `marks`."""
    shared, energy, size = np.zeros(len(view.wave)), np.zeros(len(view.wave)), TINY
    for values in (view.wave, SOUND_WEIGHT * view.sound):
        mean = around(values, marks, before, after).mean(axis=0)
        shared += slide(values, mean, before)
        energy += values * values
        size += float(mean @ mean)
    sums = np.concatenate((np.zeros(before + 1), energy, np.zeros(after - 1))).cumsum()
    # The added share keeps a faint ripple of the right shape from matching.
    return np.asarray(
        shared / np.sqrt(size * (sums[before + after :] - sums[: -before - after] + 0.1 * size))
    )


def _chain(match: Floats, known: Marks, rhythms: Floats) -> Job[Marks]:
    """The best chain of matches under the best of `rhythms`, each a row of nats by interval."""
    yield
    usual = quantile(match[known]) + TINY
    tops = peaks(match, frames(0.06))
    tops = tops[match[tops] > 0.35 * usual]
    if not len(tops):
        return tops
    gains = MATCH_NATS * (np.minimum(match[tops] / usual, 1.2) - MATCH_SHARE)
    reach = np.searchsorted(tops, tops - SHORTEST, side="right").tolist()
    best = np.zeros((len(tops), len(rhythms)))
    back = np.full(best.shape, -1)
    costs = rhythms.T
    for n, stop in enumerate(reach):
        if n % 12 == 0:
            yield
        if stop:
            totals = best[:stop] + costs.take(tops[n] - tops[:stop], axis=0, mode="clip")
            back[n] = totals.argmax(axis=0)
            best[n] = totals.max(axis=0)
        best[n] += gains[n]
    last, rhythm = divmod(int(best.argmax()), len(rhythms))
    chain = []
    while last >= 0:
        chain.append(last)
        last = back[last, rhythm]
    return tops[chain[::-1]]


def evidence(view: View, marks: Marks) -> Job[Floats]:
    """For each beat, the nats saved by describing it as a copy of the others, less the cost of its time.

    With and without the beats, what is left counts as noise of the colour that suits it best. So marks
    fitted to noise save about what their times cost, whatever that colour.
    """
    fold = Fold(marks, view.calm)
    lengths = np.diff(fold.edges[1:])
    saved = -interval_cost(marks) - OVERFIT * lengths
    for values, trust in ((view.wave, 1.0), (view.sound, SOUND_TRUST)):
        yield
        expected = fold.mean_of_others(values)
        floor = FINEST * (values @ values) / len(values) + TINY
        for sign, rest in ((1, values), (-1, values - expected)):
            yield
            sums = autocorrelation(rest, WHITENER_ORDER)
            sums[0] += floor * len(rest)
            taps = whitener(sums, 0.0)
            left = fold.by_beat(filtered(rest, taps) ** 2) + floor * (taps @ taps) * (lengths + 1)
            saved += sign * trust * 0.5 * lengths * np.log(left)
    return saved


def total(nats: Floats) -> float:
    """The evidence of several beats. A few knocks among noise do not add up to a heart."""
    return min(float(nats.sum()), len(nats) * quantile(nats)) if len(nats) else 0.0


def add_premature(view: View, marks: Marks) -> Marks:
    """In bigeminy every other beat alone makes the steadier chain. This marks the rest."""
    if not len(marks):
        return marks
    mean = around(view.raw, marks, *COPY).mean(axis=0)
    heights = slide(view.raw, mean, COPY[0]) / (mean @ mean + TINY)
    tops = inside(view, peaks(heights, SHORTEST))
    tops = tops[(heights[tops] > COPY_HEIGHT) & (abs(tops[:, None] - marks).min(axis=1) > SHORTEST)]
    needed = np.interp(tops - marks[marks.searchsorted(tops) - 1], SYSTOLE, COPY_MATCH)
    copies = tops[correlation(around(view.raw, tops, *COPY), mean) > needed]
    return np.sort(np.concatenate((marks, copies))) if 2 * len(copies) >= len(marks) else marks


def drop_second_sounds(view: View, marks: Marks) -> Marks:
    """Without the marks that trail others by one fixed short time and look unlike them."""
    intervals = np.diff(marks)
    before_longer = np.flatnonzero(intervals[1:] > intervals[:-1])
    # At about 100 bpm the two silences are equally long, and the sounds merely alternate.
    for leading in (before_longer, np.arange(0, len(intervals), 2)):
        leading = leading[intervals[leading] < SYSTOLE[1]]
        if len(leading) < max(4, len(marks) / 6):
            continue
        usual = quantile(intervals[leading])
        if quantile(abs(intervals[leading] - usual)) > 2:
            continue
        if _unlike(view, marks[leading], marks[leading + 1], float(np.interp(usual, SYSTOLE, COPY_MATCH))):
            return np.delete(marks, leading + 1)
    return marks


def _unlike(view: View, first: Marks, second: Marks, needed: float) -> bool:
    """Whether two sets of complexes differ by more than the halves of each set do."""
    a, b, c, d = (
        around(view.raw, marks[n::2], *COPY).mean(axis=0) for marks in (first, second) for n in (0, 1)
    )
    within = np.sqrt(max(0.0, float(correlation(a, b))) * max(0.0, float(correlation(c, d))))
    return bool(within > 0.7 and (correlation(a, d) + correlation(b, c)) / 2 < needed * within)
