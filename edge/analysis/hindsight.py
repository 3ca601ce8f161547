"""Filters for recorded signals, which look both ways in time and so delay nothing.

All work at one rate. They use numpy alone, because importing scipy.signal takes as long as filtering hours.
"""

import math
from dataclasses import replace

import numpy as np
from numpy import fft
from numpy.typing import NDArray

from edge.dsp.stats import local_maxima, peaks
from edge.dsp.types import Floats
from edge.formats.record import BLOCK_ROWS, Channel, Recording
from edge.formats.spool import paged
from edge.gate.settings import GateSettings

Places = NDArray[np.intp]  # These are indices of samples.

RATE_HZ = 250
TINY = 1e-100  # This keeps a divisor from being zero.
PIECE_S, MARGIN_S = 120, 10  # A long signal is worked on in pieces, each with its surroundings.
TONE_RATIO = 4.0  # A spectral line this far above its neighbours is hum or gradient noise.
NEIGHBOURS_HZ = 2.5  # This band holds a harmonic of any heart rate up to 150, so none of them stands alone.
SPIKE_HALF_S = 0.008  # A spike has ended this far from its peak, and even the narrowest R wave has not.
FRAME = 4096  # The response from the reference to the pad is taken to be steady for these 16 s.
RESPONSE_LAGS = np.arange(-12, 88)  # The response has these lags, since a loaded pad rings for 0.3 s.
MOST_GAIN = 6.0  # What the reference hears more faintly than this gain allows is the heart, which must stay.
LEAST_PAD_RATE_HZ = 100.0
SLOW_RATE_HZ = 25.0  # Breathing is worked on near this rate.
BREATH_BAND_HZ = (0.05, 0.7)
LEAST_BREATH_SHARE = 0.5  # A baseline that swings by less than this share of the heartbeat is not breathing.


def samples_of(channel: Channel, start_s: int, stop_s: int) -> Floats:
    """A stretch at RATE_HZ, less its mean. Gaps are bridged, and clipped samples lie at the extremes."""
    samples = channel.padded(round(start_s * channel.rate_hz), round(stop_s * channel.rate_hz))
    if not len(finite := samples[np.isfinite(samples)]) or not np.ptp(finite):
        return np.zeros((stop_s - start_s) * RATE_HZ)
    # The transform takes the signal to repeat, so a ramp of some seconds leads back to its start.
    seconds, known = 8 * math.ceil((stop_s - start_s + 4) / 8), np.flatnonzero(~np.isnan(samples))
    values = np.clip(samples[known], finite.min(), finite.max()) - finite.mean()
    size = round(seconds * channel.rate_hz)
    spectrum = fft.rfft(np.interp(np.arange(size), np.append(known, size), np.append(values, values[0])))
    return fft.irfft(spectrum, seconds * RATE_HZ)[: (stop_s - start_s) * RATE_HZ] * seconds * RATE_HZ / size


def fast_size(length: int) -> int:
    """A quick length for a Fourier transform, with a second to spare."""
    return min(odd << math.ceil(math.log2(max(1, (length + RATE_HZ) / odd))) for odd in (1, 3, 5, 9, 15))


def band(samples: Floats, low_hz: float, high_hz: float, rate_hz: float = RATE_HZ) -> Floats:
    """Filters as third-order Butterworth filters do that run forwards and backwards."""
    size = fast_size(len(samples))
    hz = np.maximum(fft.rfftfreq(size, 1 / rate_hz), 1e-6)
    gains = 1 / (1 + (low_hz / hz) ** 6) / (1 + (hz / high_hz) ** 6)
    # A step at the ends would ring.
    ramp = np.linspace(samples[-1], samples[0], size - len(samples))
    return fft.irfft(fft.rfft(np.concatenate((samples, ramp))) * gains, size)[: len(samples)]


def mean_around(values: Floats, half: int) -> Floats:
    """The running mean of values that are not negative. It is never zero, so that one can divide by it."""
    sums = np.cumsum(np.pad(values, (half + 1, half), mode="reflect"))
    return np.maximum(sums[2 * half + 1 :] - sums[: -2 * half - 1], TINY) / (2 * half + 1)


def envelope(samples: Floats, width_s: float) -> Floats:
    """The running RMS."""
    return np.sqrt(mean_around(samples**2, round(width_s * RATE_HZ / 2)))


def around(values: Floats, places: Places, before: int, after: int, step: int = 1) -> Floats:
    """A row for each place, from the last axis. The ends are repeated where a row runs over them."""
    return np.take(values, places[:, None] + np.arange(-before, after + 1, step), axis=-1, mode="clip")


def running_median(values: Floats, half: int) -> Floats:
    padded = np.pad(values, half, mode="symmetric")
    return np.sort(around(padded, np.arange(len(values)), 0, 2 * half), axis=1)[:, half]


def summits(values: Floats, reach_s: float) -> Places:
    """The maxima that nothing tops within `reach_s`."""
    return peaks(values, round(reach_s * RATE_HZ))


def filled(rows: Floats) -> Floats:
    """Bridges each gap in each column with a straight line. A column that is all gap becomes zero."""
    if (known := np.isfinite(rows)).all():
        return rows
    whole, at = np.zeros_like(rows), np.arange(len(rows))
    for n in np.flatnonzero(known.any(axis=0)):
        whole[:, n] = np.interp(at, at[known[:, n]], rows[known[:, n], n])
    return whole


def without_tones(samples: Floats) -> Floats:
    """Cuts steady tones above the heart's first harmonics down to the level around them."""
    spectrum = fft.rfft(band(samples, 0.3, RATE_HZ), size := fast_size(len(samples)))
    levels, half = np.abs(spectrum), max(2, round(NEIGHBOURS_HZ / 2 * size / RATE_HZ))
    centres = np.arange(0, len(levels), half // 2)
    floors = np.quantile(around(levels, centres, half, half), 0.9, axis=1)
    # The harmonics of a paced heart are as sharp as tones, but each has others like it on both sides.
    sides = around(levels, centres, 2 * half, -half // 2), around(levels, centres, -half // 2, 2 * half)
    flanks = np.minimum(*(side.max(axis=1) for side in sides))
    floor, flank = (np.interp(np.arange(len(levels)), centres, values) for values in (floors, flanks))
    tones = levels > np.maximum(TONE_RATIO * floor, 2 * flank)
    tones[: 6 * half] = False
    # The cut takes in each tone's skirts.
    cut = (mean_around(tones.astype(np.float64), half // 12 + 1) > 1e-9) & (levels > floor)
    spectrum[cut] *= floor[cut] / levels[cut]
    return fft.irfft(spectrum, size)[: len(samples)]


def without_spikes(ecg: Channel) -> Channel:
    """The ECG with a gap in place of each lone spike that is too narrow for a QRS, such as a pacemaker's."""
    half = round(SPIKE_HALF_S * ecg.rate_hz)

    def read(start: int, stop: int) -> Floats:
        samples = ecg.read(start, stop).copy()
        if half < 2 or len(samples) < 8 * half:
            return samples
        finite = np.nan_to_num(samples, posinf=0, neginf=0)
        heights = np.pad(np.abs(finite[half:-half] - (finite[: -2 * half] + finite[2 * half :]) / 2), half)
        places = local_maxima(heights)
        places = places[heights[places] > 10 * np.median(heights[::7])]
        flanks = np.hstack((around(finite, places, 3 * half, -half), around(finite, places, -half, 3 * half)))
        spikes = places[np.ptp(flanks, axis=1) < 0.17 * heights[places]]
        samples[(spikes[:, None] + np.arange(-half, half + 1)).clip(0, len(samples) - 1)] = np.nan
        return samples

    return replace(ecg, fetch=read)


def cleaned_pad(record: Recording) -> Channel:
    """The pad's heartbeat: without its baseline, and without what the reference explains of it."""
    pad, reference = record.need("pad"), record.roles.get("pad_ref")

    def load(start: int, stop: int) -> list[Floats]:
        first_s = max(0, start // RATE_HZ - MARGIN_S)
        span_s = (first_s, min(math.ceil(pad.seconds), math.ceil(stop / RATE_HZ) + MARGIN_S))
        samples = band(samples_of(pad, *span_s), 1.0, RATE_HZ)
        if reference:
            samples -= _scanner_noise(samples, band(samples_of(reference, *span_s), 1.0, RATE_HZ))
        places = (np.arange(start, stop) * pad.rate_hz / RATE_HZ).astype(np.intp)
        lost = np.isnan(pad.read(places[0], places[-1] + 1)[places - places[0]])
        return [np.where(lost, np.nan, without_tones(samples)[start - first_s * RATE_HZ :][: stop - start])]

    length = math.floor(pad.seconds * RATE_HZ)
    return Channel("pad_clean", RATE_HZ, length, paged(load, length, [1], PIECE_S * RATE_HZ)[0], pad.unit)


def _scanner_noise(pad: Floats, reference: Floats) -> Floats:
    """The pad as predicted from the reference, by a Wiener filter for each of some overlapping frames."""
    window, length = np.hanning(FRAME + 1)[:-1], len(pad)
    pad, reference = (np.pad(samples, (FRAME // 2, FRAME)) for samples in (pad, reference))
    noise, response = np.zeros(len(pad)), np.zeros(FRAME)
    prior = np.eye(len(RESPONSE_LAGS)) / MOST_GAIN**2
    for start in range(0, length + FRAME // 2, FRAME // 2):
        heard, source = (fft.rfft(samples[start : start + FRAME] * window) for samples in (pad, reference))
        # Each frequency counts by how little of the heartbeat it holds, which the last fit shows.
        for _ in range(1 if response.any() else 2):
            heart = mean_around(np.abs(heard - fft.rfft(response) * source) ** 2, 32)
            weighted = source.conj() / (heart + 1e-3 * heart.max())
            auto, cross = fft.irfft(source * weighted), fft.irfft(heard * weighted)
            taps = np.linalg.solve(auto[RESPONSE_LAGS[:, None] - RESPONSE_LAGS] + prior, cross[RESPONSE_LAGS])
            response[RESPONSE_LAGS] = taps
        rows = np.arange(start - RESPONSE_LAGS[-1], start + FRAME - RESPONSE_LAGS[0])
        noise[start : start + FRAME] += window * np.convolve(reference.take(rows, mode="clip"), taps, "valid")
    return noise[FRAME // 2 :][:length]


def slowed(channel: Channel, seconds: float) -> Channel:
    """The first `seconds` of a slow signal, averaged down to about SLOW_RATE_HZ, with its gaps bridged."""
    group = max(1, int(channel.rate_hz / SLOW_RATE_HZ))
    rate_hz, step = channel.rate_hz / group, group * max(1, BLOCK_ROWS // group)
    length, lead = math.ceil(seconds * rate_hz), (group - 1) // 2  # Each mean is centred on its sample.
    blocks = (channel.padded(start - lead, start - lead + step) for start in range(0, length * group, step))
    with np.errstate(invalid="ignore"):  # A group may be clipped at both rails.
        means = np.concatenate([block.reshape(-1, group).mean(axis=1) for block in blocks])
    return Channel.of(channel.name, rate_hz, filled(means[:, None])[:length, 0], channel.unit)


def pad_breathing(pad: Channel, cleaned: Channel, gate: GateSettings) -> Channel:
    """The chest's movement, from the pad's baseline, or from its beats' size if the card passes none."""
    slow = slowed(pad, pad.seconds)
    powers = slowed(replace(cleaned, fetch=lambda start, stop: cleaned.read(start, stop) ** 2), pad.seconds)
    chest = band(slow.all() - slow.all().mean(), *BREATH_BAND_HZ, slow.rate_hz)
    if np.median(chest**2) < LEAST_BREATH_SHARE**2 * np.median(powers.all()):
        slow, chest = powers, band(np.sqrt(powers.all()), 0.1, 0.45, powers.rate_hz)
    else:
        # The card's high-pass makes the baseline lead the chest. Adding its integral undoes that.
        integral = band(np.cumsum(chest), *BREATH_BAND_HZ, slow.rate_hz) / slow.rate_hz
        chest += math.tau * gate.pad_highpass_hz * integral
        # A chest rests longer after breathing out than after breathing in, which skews the signal.
        rests_high = np.mean(np.clip(chest, *np.quantile(chest, (0.02, 0.98))) - np.median(chest)) < 0
        chest *= -1 if {"auto": rests_high, "rising": False, "falling": True}[gate.breath_polarity] else 1
    breath = Channel.of("pad_breath", slow.rate_hz, chest, pad.unit).at_rate(RATE_HZ)
    return replace(breath, length=min(breath.length, cleaned.length))
