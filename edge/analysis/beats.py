"""Finds the heartbeats in a recorded ECG, pad or PPG, with hindsight.

It shares no code with the live detectors, because it is used to judge them. In each piece of the signal:

1. The peaks of an envelope give a first guess at the beats.
2. Their median shape makes a matched filter, and each peak of its output gets log odds of being a beat.
3. Dynamic programming picks the chain of peaks that best fits both these odds and the rhythm.
4. Steps 2 and 3 are repeated, in an ECG also without any P waves and pacing spikes that passed for beats.
5. Each beat is timed at its sensor's fiducial.

The constants were chosen on the corpus that docs/recordings.md names. Lengths without a unit are in
samples of 4 ms.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy import fft
from numpy.typing import ArrayLike, NDArray

from edge.analysis import hindsight
from edge.analysis.hindsight import MARGIN_S, PIECE_S, RATE_HZ, Places, around, band, envelope, summits
from edge.dsp.stats import local_maxima, refined
from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import Channel, gaps_of
from edge.sensors import SENSORS

REFRACTORY_S = 0.2  # This allows 300 beats a minute.
T_WAVE_S, T_WAVE_COST = 0.36, 60.0  # A peak that follows a beat sooner loses this many log odds a second.
RHYTHM_SD = 0.06  # The logarithm of an interval scatters at least this much.
# These log odds are paid for an interval just outside the rhythm, and half or twice it.
ECTOPIC_COSTS = (1.8, 3.2)
PREDECESSORS = 24  # The chain may come to a peak from so many before it.
LEAST_NOISE = 0.1  # No two beats are quite alike, so the filter's output has this noise against a beat of 1.
MOST_ODDS = 11.0  # A match gives at most these log odds, since real noise has heavier tails than a Gaussian.
SURE_ODDS = 3.0
LEAST_BEATS = 4  # A piece needs so many beats to learn their shape from.
BRIDGED_S = 0.1  # A beat in a longer gap is not known.
LEAST_VALLEYS_S = 5.0
QRS_HALF, R_HALF = 12, 6
KIND_AFTER = 15  # Kinds of beat are compared for so long after their peak, which ends before a T wave.
FLOW_LAG_S = 0.07  # A QRS is strongest sooner than this after its onset, and a flow wave later.
PAD_REACH = 200  # The pad's median beat is kept for so long on either side.


class OfflineBeats(NamedTuple):
    times_s: Floats
    unsure: NDArray[np.bool_]  # It is true for each beat whose evidence is weak.


class _Match(NamedTuple):
    """How the beats of one sensor are matched. Above 75 beats a minute the template shrinks."""

    before_s: float
    after_s: float
    even_size: float  # A match of this share of the usual beat has even odds.
    noise_floor: float  # It is a share of the noise's strongest frequency, and a high one whitens less.


_ECG, _PPG, _PAD = _Match(0.12, 0.3, 0.45, 0.01), _Match(0.15, 0.25, 0.2, 0.3), _Match(0.35, 0.5, 0.4, 0.04)


class _Peaks(NamedTuple):
    places: Places
    odds: Floats  # Each peak is a beat with these log odds.
    misfit: float = math.inf  # A chain of beats leaves this log power unexplained.
    fractions: Floats | float = 0.0  # In a chain, each match peaks this far past its place.


class _Piece(NamedTuple):
    fiducials: Floats  # They are counted in samples, with fractions.
    odds: Floats
    shape: Floats = np.empty(0)  # The pad's pieces are aligned by this median beat.


_NO_BEATS = _Piece(np.empty(0), np.empty(0))


def offline_beats(channel: Channel, role: str) -> OfflineBeats:
    """The R peaks of an `ecg`, the steepest upstrokes of a `ppg`, or the first main wave of a clean `pad`."""
    if channel.rate_hz < 0.999 * (least_hz := SENSORS[role].least_rate_hz):
        raise RecordError(
            f"{channel.name} has {channel.rate_hz:g} Hz; its beats need {least_hz:g} Hz or more"
        )
    find = {"ecg": _r_peaks, "ppg": _upstrokes, "pad": _pad_waves}[role]
    signal = hindsight.without_spikes(channel) if role == "ecg" else channel
    end_s, pieces = math.ceil(channel.seconds), {}
    for start_s in range(0, end_s, PIECE_S):
        first_s = max(0, min(start_s, end_s - PIECE_S) - MARGIN_S)  # The last piece is as long as any.
        samples = hindsight.samples_of(signal, first_s, min(end_s, start_s + PIECE_S + MARGIN_S))
        samples = samples[: math.floor((channel.seconds - first_s) * RATE_HZ)]
        if len(samples) > 2 * RATE_HZ and samples.any():
            piece = find(hindsight.without_tones(samples))
            if len(piece.odds) >= LEAST_BEATS:
                pieces[start_s] = piece._replace(fiducials=piece.fiducials + first_s * RATE_HZ)
    rows = [np.empty((0, 2))]
    for start_s, piece in (_aligned(pieces) if role == "pad" and pieces else pieces).items():
        # The pieces overlap a little, so that no beat is lost between two.
        inside = np.abs(piece.fiducials / RATE_HZ - start_s - PIECE_S / 2) < (PIECE_S + REFRACTORY_S) / 2
        rows.append(np.column_stack((piece.fiducials / RATE_HZ, piece.odds))[inside])
    times_s, odds = np.concatenate(rows).T
    recorded = np.searchsorted([0, *_gap_edges_s(channel), channel.seconds], times_s) % 2 == 1
    kept = recorded & (np.diff(times_s, prepend=-1) > REFRACTORY_S / 2)
    return OfflineBeats(times_s[kept], odds[kept] < SURE_ODDS)


def valley_runs(channel: Channel) -> list[Floats]:
    """The end-systoles of a self-gating signal, as the times of its valleys between each two gaps.

    The idea is that of Piekarski et al. (2016), who give neither their filter nor their threshold.
    """
    runs = []
    for start_s, stop_s in np.reshape([0, *_gap_edges_s(channel), channel.seconds], (-1, 2)):
        if stop_s - start_s < LEAST_VALLEYS_S:
            continue
        samples = -hindsight.samples_of(channel, first_s := int(start_s), math.ceil(stop_s))
        # Breathing reaches 0.4 Hz. The paper's band ends at 2 Hz, which would smooth an early beat away.
        inverted = band(samples, 0.5, 4)
        if inverted.var() > 0.75 * band(samples, 0.5, 8).var():  # White noise has under half.
            places = summits(inverted, 0.2)
            sides = around(inverted, places, 0, RATE_HZ // 2), around(inverted, places, RATE_HZ // 2, 0)
            depths = inverted[places] - np.max([side.min(axis=1) for side in sides], axis=0)
            times_s = first_s + refined(inverted, places[depths > 0.35 * np.quantile(depths, 0.8)]) / RATE_HZ
            runs.append(times_s[(times_s > start_s) & (times_s < stop_s - 1 / channel.rate_hz)])
    return runs


def _gap_edges_s(channel: Channel) -> list[float]:
    """Where each gap that is too long to bridge begins and ends."""
    gaps = [gap for gap in gaps_of(channel) if gap.duration_s > BRIDGED_S]
    return [time_s for gap in gaps for time_s in (gap.time_s, gap.time_s + gap.duration_s)]


def _r_peaks(samples: Floats) -> _Piece:
    narrow, wide = envelope(band(samples, 14, 30), 0.08), envelope(band(samples, 5.5, 25), 0.1)
    traces, beats = band(samples, 3, 45)[None] / _level(narrow), _first_guess(narrow)
    for _ in range(2):
        if len(beats.places) < LEAST_BEATS:
            return _NO_BEATS
        ectopics = [_ectopics(narrow, beats.places, 0.25, 5.6), _ectopics(wide, beats.places, 0.3, 4.2)]
        beats = _matched(traces, beats, _ECG, ectopics)
    trace = band(samples, 5, 40)
    beats = _without_impostors(samples, traces, wide, beats)
    places, reach = beats.places, QRS_HALF
    if not len(places):
        return _NO_BEATS
    sharp = band(band(samples, 24, 50), 24, 50)  # Twice removes the flow wave even at 7 T.
    if lag := _flow_lag(envelope(sharp, 0.03), places):
        places, reach = places - lag + R_HALF, R_HALF
    tops, bottoms = _highest(trace, places, reach), _highest(-trace, places, reach)
    heights, depths = trace[np.rint(tops).astype(int)], -trace[np.rint(bottoms).astype(int)]
    # A lead with R and S alike must not hop between them. Only a beat of quite another shape may.
    ratio = 0.3 if np.median(heights) >= 0.7 * np.median(depths) else 1 / 0.3
    # Of two beats that follow each other too closely for this heart, one is probably something else.
    close = np.diff(places) < min(T_WAVE_S * RATE_HZ, 0.5 * np.mean(np.diff(places, append=len(trace))))
    odds = np.where(np.append(close, False) | np.append(False, close), 0.0, beats.odds)
    return _Piece(np.where(heights > ratio * depths, tops, bottoms), odds)


def _ectopics(strength: Floats, beats: Places, least_share: float, least_ratio: float) -> _Peaks:
    """Peaks of an envelope that may be beats of another shape, which the matched filter misses.

    They need `least_share` of a beat's size and `least_ratio` times the noise. Within 0.4 s of
    a beat they must also far exceed what usually follows one, which is its T wave or flow wave.
    """
    places = summits(strength, 0.1)
    least = least_share * np.median(around(strength, beats, 10, 10).max(axis=1))
    places = places[strength[places] > least]
    noise = np.quantile(around(strength, places, 500, 500, 8), 0.3, axis=1)
    following = np.append(np.quantile(around(strength, beats, 0, 105), 0.3, axis=0), 0)
    lags = places - beats[np.maximum(np.searchsorted(beats, places - 20) - 1, 0)]
    needed = np.maximum(np.maximum(least, least_ratio * noise), 3.9 * following.take(lags, mode="clip"))
    return _Peaks(places, MOST_ODDS * np.minimum(np.log(strength[places] / needed), 1.5))


def _without_impostors(samples: Floats, traces: Floats, strength: Floats, beats: _Peaks) -> _Peaks:
    """Finds the beats again if they include a heart block's P waves, or pacing spikes that capture nothing.

    Both are far weaker than a beat with its T wave. A spike is too narrow for a QRS. A P wave sometimes comes
    just before a QRS, which a beat cannot, because it would leave the ventricles refractory.
    """
    kinds = _kinds(band(samples, 3, 15), beats.places)
    if not kinds[1:]:
        return beats
    slow, sharp = band(samples, 0.3, 15), band(samples, 3, 100)
    powers = [np.median(around(slow, waves, QRS_HALF, 100), axis=0).var() for waves in kinds]
    best = int(np.argmax(np.multiply(powers, [len(waves) > len(samples) / RATE_HZ / 4 for waves in kinds])))
    main, impostors, others = kinds[best], [], []
    cycles = around(slow, main, QRS_HALF, 100)
    if np.median((cycles - np.median(cycles, axis=0)).var(axis=1)) > 0.1 * powers[best]:
        return beats  # The strongest kind may be noise.
    fine, before = band(samples, 8, 30), (main[:, None] - np.arange(20, 75)).ravel()  # 80 to 300 ms
    for waves, power in zip(kinds, powers, strict=True):
        shape = np.median(around(sharp, _tops(np.abs(sharp), waves, R_HALF), R_HALF, 40), axis=0) ** 2
        spike = shape[R_HALF - 1 : R_HALF + 2].sum() > 0.85 * shape.sum()
        model = np.median(around(fine, waves, QRS_HALF, R_HALF), axis=0, keepdims=True)
        matches = _alike(around(fine, before, QRS_HALF, R_HALF), model).reshape(len(main), -1)
        early = matches.any(axis=1).mean() > 0.1
        small = np.median(strength[waves]) < 0.55 * np.median(strength[main])
        spaced = np.quantile(np.diff(waves), 0.1) > T_WAVE_S * RATE_HZ
        if power < 0.3 * powers[best] and spaced and (spike or (early and small)):
            impostors.append(waves)
        elif waves is not main:
            kept = _near(beats.places, waves, 3 * QRS_HALF)
            others.append(_Peaks(beats.places[kept], beats.odds[kept]))
    if not impostors:
        return beats
    barred = np.sort(np.concatenate(impostors))
    least_share = max(0.3, float(1.5 * np.median(strength[barred]) / np.median(strength[main])))
    others.append(_ectopics(strength, main, least_share, 4.2))
    return _matched(traces, _Peaks(main, np.empty(0)), _ECG, others, barred=barred)


def _kinds(trace: Floats, beats: Places) -> list[Places]:
    """For each of the commonest shapes among the beats, all waves of the trace that have that shape."""
    kinds: list[Places] = []
    waves = summits(np.abs(trace), 0.06)
    shapes = around(trace, waves, QRS_HALF, KIND_AFTER)
    while len(beats) >= LEAST_BEATS and len(kinds) < 4:
        own = around(trace, _tops(np.abs(trace), beats, 2 * QRS_HALF), QRS_HALF, KIND_AFTER)
        kind = waves[_alike(shapes, own[[_alike(own, own).sum(axis=1).argmax()]])[:, 0]]
        if min(len(kind), (taken := _near(beats, kind, 3 * QRS_HALF)).sum()) < LEAST_BEATS:
            break
        kinds.append(kind)
        beats = beats[~taken]
    return kinds


def _alike(shapes: Floats, models: Floats) -> NDArray[np.bool_]:
    """For each shape and each model, whether they match in both form and size."""
    powers = (shapes**2).sum(axis=1)[:, None] + (models**2).sum(axis=1)
    return np.asarray(2 * shapes @ models.T > 0.85 * powers)


def _near(places: Places, others: Places, reach: int) -> NDArray[np.bool_]:
    """For each place, whether one of the sorted `others` lies within `reach` of it."""
    return np.searchsorted(others, places + reach, "right") > np.searchsorted(others, places - reach)


def _flow_lag(sharp: Floats, places: Places) -> int:
    """Where the places lie on a flow wave, the samples since the median beat's QRS began; else 0."""
    reach = 40
    usual = np.median(around(sharp, places, reach, reach), axis=0)
    if usual.max() < 3 * usual.min():  # A broad QRS may have no sharp part at all.
        return 0
    usual -= usual.min()
    # An earlier wave counts only if no calm lies between, as it does after a P wave or a pacing spike.
    calm = np.flatnonzero(usual[: reach - R_HALF] < 0.15 * usual.max())
    first = calm[-1] if len(calm) else 0
    onset = int(reach - first - np.argmax(usual[first:] >= 0.5 * usual.max()))
    sharpest = int(reach - first - np.argmax(usual[first:]))
    # A broad QRS begins early too, but it is not sharpest at its very start.
    return onset if (onset + max(sharpest, onset / 2)) / 2 > FLOW_LAG_S * RATE_HZ else 0


def _upstrokes(samples: Floats) -> _Piece:
    slope = np.gradient(band(samples, 0.5, 5))  # The band lies below the slice rates of fast sequences.
    # A pulse rises faster than it falls, which shows a sensor that gives it upside down.
    blocks = np.array_split(slope, round(len(slope) / RATE_HZ / 2))
    sign = -1 if np.mean([block.max() + block.min() < -0.3 * block.std() for block in blocks]) > 0.5 else 1
    rises, trace = np.maximum(sign * slope, 0), sign * np.gradient(band(samples, 0.5, 8))
    traces = trace[None] / _level(rises)
    beats = _best_match(traces, [(_first_guess(rises), None)], _PPG)
    if np.sum(beats.odds < SURE_ODDS) > len(beats.odds) / 2:
        # In so much noise, the rhythm is the better guide.
        beats = _best_match(traces, islice(_rhythmic_guesses(rises), 1), _PPG)
    return _Piece(_highest(trace, beats.places, QRS_HALF), beats.odds)


def _pad_waves(samples: Floats) -> _Piece:
    whole = band(samples, 4, 100)
    strength, loudness = envelope(whole, 0.1), envelope(whole, 1.0)
    sounds = band(envelope(band(samples, 15, 110), 0.03), 1, 30)
    traces = np.vstack((band(samples, 2, 35), sounds)) / np.maximum(loudness, 0.5 * np.median(loudness))
    beats = _matched(traces, _best_match(traces, _rhythmic_guesses(strength), _PAD), _PAD)
    if len(beats.places) < LEAST_BEATS:
        return _NO_BEATS
    shape = np.median(around(traces, beats.places, PAD_REACH, PAD_REACH), axis=1)
    return _Piece(beats.places.astype(np.float64) + beats.fractions, beats.odds, shape)


def _rhythmic_guesses(strength: Floats) -> Iterator[tuple[_Peaks, Places | None]]:
    """The peaks of an envelope that keep to one of its likeliest periods, each time with a few as models.

    Such a guess may hop between the heart's two sounds, but a short and steady run of it keeps to one.
    """
    shares, places = np.minimum(strength / _level(strength), 1.2), summits(strength, 0.08)
    likeness = fft.irfft(np.abs(fft.rfft(shares - shares.mean(), hindsight.fast_size(len(shares)))) ** 2)
    lags = summits(likeness[: round(2.1 * RATE_HZ)], 0.04)
    for period in sorted(lags[lags > RATE_HZ // 4], key=lambda lag: -likeness[lag])[:3]:
        guess = _best_chain(_Peaks(places, 4 * (shares[places] - 0.7)), period / RATE_HZ, 0.15)
        for count in (8, 24) if len(guess.places) >= LEAST_BEATS else ():
            changes = np.abs(np.diff(guess.places, 2))
            jitter = np.convolve(changes, np.ones(min(count - 2, len(changes))), "valid")
            yield guess, guess.places[jitter.argmin() :][:count]


def _best_match(traces: Floats, guesses: Iterable[tuple[_Peaks, Places | None]], match: _Match) -> _Peaks:
    """Follows up each guess, and keeps the beats that explain the signal best and are the surest."""
    best, least = _Peaks(np.empty(0, np.intp), np.empty(0)), math.inf
    for guess, models in guesses:
        beats = _matched(traces, _matched(traces, guess, match, models=models), match)
        mean_odds = beats.odds.sum() / max(1, len(beats.odds))
        if (merit := beats.misfit - 0.12 * mean_odds) < least:
            best, least = beats, merit
        if mean_odds > 0.9 * MOST_ODDS:  # No other guess can be much better.
            break
    return best


def _aligned(pieces: dict[int, _Piece]) -> dict[int, _Piece]:
    """The pad's pieces, all timed at the clearest piece's first main wave after the calm of diastole."""
    best = max(pieces.values(), key=lambda piece: piece.odds.mean()).shape
    weights = 1 / (best.var(axis=1, keepdims=True) + hindsight.TINY)
    power, near = hindsight.mean_around((weights * best**2).sum(axis=0), 6), PAD_REACH // 2
    waves = near + local_maxima(np.pad(power[near + 1 : -near - 1], 1))
    waves = waves[power[waves] > 0.4 * power[waves].max()]
    first = waves[around(power, waves, 90, -10).sum(axis=1).argmin()]
    fiducial = first + power[first : first + 40].argmax() - PAD_REACH  # This passes the atria's wave.
    aligned = {}
    for start_s, piece in pieces.items():
        matches = np.sum(
            [np.correlate(a, b, "same") for a, b in zip(weights * piece.shape, best, strict=True)], 0
        )
        aligned[start_s] = piece._replace(fiducials=piece.fiducials + matches.argmax() - PAD_REACH + fiducial)
    return aligned


def _tops(trace: Floats, places: Places, reach: int) -> Places:
    """The highest sample within `reach` of each place."""
    return np.asarray(places - reach + around(trace, places, reach, reach).argmax(axis=1))


def _highest(trace: Floats, places: Places, reach: int) -> Floats:
    """Where the trace peaks within `reach` of each place, between samples."""
    return refined(trace, np.clip(_tops(trace, places, reach), 1, len(trace) - 2))


def _level(strength: Floats) -> Floats:
    """The usual beat's strength at each sample. Nearly every two seconds hold a beat."""
    starts = np.arange(0, len(strength), 2 * RATE_HZ)
    maxima = np.maximum.reduceat(strength, starts)
    usual = np.maximum(hindsight.running_median(maxima, 3), 0.2 * np.quantile(maxima, 0.8) + hindsight.TINY)
    return np.asarray(np.interp(np.arange(len(strength)), starts + RATE_HZ, usual))


def _first_guess(strength: Floats) -> _Peaks:
    """The strong peaks of an envelope, and the weaker ones that fit their rhythm."""
    places = summits(strength, 0.08)
    odds = 5 * np.log(np.clip(strength[places] / _level(strength)[places], 0.01, 1.2) / 0.55)
    places, odds = places[odds > -8], odds[odds > -8]
    strong = _best_chain(_Peaks(places, odds), 0.45, np.inf)
    if len(strong.places) < LEAST_BEATS:
        return strong
    return _best_chain(_Peaks(places, odds + 2), *_rhythm(strong.places, places))


def _rhythm(beats: Places, places: Places) -> tuple[Floats, Floats]:
    """At each place, the usual interval of the beats around it, and the scatter of their logarithms."""
    intervals_s = np.diff(beats) / RATE_HZ
    usual_s = hindsight.running_median(intervals_s, 6)
    scatter = np.hypot(1.5 * hindsight.running_median(np.abs(np.log(intervals_s / usual_s)), 12), RHYTHM_SD)
    return np.interp(places, beats[1:], usual_s.clip(0.25, 2)), np.interp(places, beats[1:], scatter)


def _matched(
    traces: Floats,
    beats: _Peaks,
    match: _Match,
    others: Sequence[_Peaks] = (),
    models: Places | None = None,
    barred: Places | None = None,
) -> _Peaks:
    """Better beats, from the matched filter's peaks and `others`, but none that lies on a `barred` place.

    The template is made from `models`, or else from all the beats.
    """
    if len(beats.places) < LEAST_BEATS:
        return beats
    length, size = traces.shape[1], hindsight.fast_size(traces.shape[1])
    scale = min(RATE_HZ, float(np.median(np.diff(beats.places))) / 0.8)
    before, after = round(match.before_s * scale), round(match.after_s * scale)
    lags, template, comb = np.arange(-before, after + 1), np.zeros((len(traces), size)), np.zeros(size)
    models = beats.places if models is None else models
    template[:, lags] = np.median(around(traces, models, before, after), axis=1)
    template[:, lags] *= np.minimum(1, np.minimum(lags + before, after - lags) / 8)  # tapered at its ends
    comb[beats.places] = 1
    # The noise is what remains when the template is taken away at each beat. The filter whitens it.
    beat, signal = fft.rfft(template), fft.rfft(traces, size)
    residual = signal - beat * fft.rfft(comb)
    noise = np.array([hindsight.mean_around(np.abs(row) ** 2, 3 * size // RATE_HZ // 2) for row in residual])
    gains = beat.conj() / (noise + match.noise_floor * noise.max(axis=1, keepdims=True))
    outputs = fft.irfft([(gains * spectrum).sum(axis=0) for spectrum in (beat, signal, residual)], size)
    echo, sizes, errors = outputs[:, :length] / (outputs[0, 0] + hindsight.TINY)
    precisions = 1 / (envelope(errors, 1.2) ** 2 + LEAST_NOISE**2)
    places = summits(np.maximum(sizes, 0.1), 0.06)
    fits = np.minimum(sizes[places], 2 - sizes[places].clip(1, 1.5))  # A far larger match is more doubtful.
    found = _Peaks(places, MOST_ODDS * np.tanh((fits - match.even_size) * precisions[places] / MOST_ODDS))
    places, odds = (np.concatenate([peak[n] for peak in (found, *others)]) for n in (0, 1))
    if barred is not None:
        odds[_near(places, barred, QRS_HALF)] = -np.inf
    order = np.argsort(places, kind="stable")
    places, odds = places[order[odds[order] > -7]], odds[order[odds[order] > -7]]
    # A beat's later waves match the template too. That part of the next peak is no evidence.
    echoes = around(echo, np.arange(RATE_HZ), 3, 3).max(axis=1).clip(0)
    overlaps = np.minimum(precisions[places], 2 * MOST_ODDS)[:, None] * echoes
    best = _best_chain(_Peaks(places, odds), *_rhythm(beats.places, places), overlaps)
    in_band = noise[:, 2 * size // RATE_HZ : 30 * size // RATE_HZ]
    fractions = refined(sizes, best.places) - best.places
    return best._replace(misfit=float(np.log(in_band).mean(axis=1).sum()), fractions=fractions)


def _best_chain(
    found: _Peaks, usual_s: ArrayLike, scatter: ArrayLike, overlaps: Floats | None = None
) -> _Peaks:
    """The peaks with the greatest sum of log odds, less the costs of their intervals (Viterbi's method).

    `overlaps` holds a further cost for each peak, by the samples since the beat before it.
    """
    count, times_s = len(found.places), found.places / RATE_HZ
    usual_s, scatter = np.broadcast_to(usual_s, count), np.broadcast_to(scatter, count)
    earlier = np.arange(count)[:, None] + np.arange(-PREDECESSORS, 0)
    waits = found.places[:, None] - found.places[np.maximum(earlier, 0)]
    misses = np.abs(np.log(np.maximum(waits, 1) / RATE_HZ / usual_s[:, None]))
    costs = np.minimum(0.5 * (misses / scatter[:, None]) ** 2, np.interp(misses, (0, 0.7), ECTOPIC_COSTS))
    costs += T_WAVE_COST * np.maximum(np.minimum(T_WAVE_S, 0.6 * usual_s[:, None]) - waits / RATE_HZ, 0)
    if overlaps is not None:
        costs += np.take_along_axis(overlaps, np.minimum(waits, overlaps.shape[1] - 1), axis=1)
    costs[(waits < REFRACTORY_S * RATE_HZ) | (earlier < 0)] = np.inf
    # After a pause the chain goes on from the best one so far. `leaders` has its total and its last peak.
    pauses, leaders = np.searchsorted(times_s, times_s - 2 * usual_s).tolist(), [(0.0, -1)]
    totals, links = np.zeros(PREDECESSORS + count), []
    for n, odds in enumerate(found.odds.tolist()):
        options, (total, link) = totals[n : n + PREDECESSORS] - costs[n], leaders[pauses[n]]
        resumed, best = (total - ECTOPIC_COSTS[1] * (pauses[n] > 0), link), int(options.argmax())
        total, link = max(resumed, (float(options[best]), n - PREDECESSORS + best))
        totals[PREDECESSORS + n] = total + odds
        links.append(link)
        leaders.append(max(leaders[-1], (total + odds, n)))
    chosen = [leaders[-1][1]]
    while chosen[-1] >= 0:
        chosen.append(links[chosen[-1]])
    return _Peaks(found.places[chosen[-2::-1]], found.odds[chosen[-2::-1]])
