"""Reference beats from a record's ECG, found offline: it looks both ways, and shares no code with
the live detectors that it is used to judge."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.records.record import Record

QRS_BAND_HZ = (12.0, 35.0)  # above the T wave and the magnet's flow wave, below the mains
PEAK_BAND_HZ = (4.0, 40.0)
REFRACTORY_S = 0.22  # 270 beats a minute
QRS_HALF_S = 0.06
HEIGHT_SHARE = 0.3  # of the usual QRS nearby
CROWDED_SHARE = 0.6  # of the usual interval: a weak peak this near a strong one is a T wave or noise
PIECE_S, MARGIN_S = 120.0, 10.0
LEAST_RATE_HZ = 100.0


def reference_beats(record: Record) -> Floats:
    """The times of the R peaks in the record's `ecg` channel."""
    ecg = record.need("ecg")
    rate_hz = ecg.rate_hz
    if rate_hz < LEAST_RATE_HZ:
        raise RecordError(f"the ECG of {record.path} has {rate_hz:g} Hz; a reference needs {LEAST_RATE_HZ:g}")
    piece, margin = round(PIECE_S * rate_hz), round(MARGIN_S * rate_hz)
    peaks = [np.empty((0, 4))]
    for start in range(0, ecg.length, piece):
        first = max(0, start - margin)
        found = _complexes(ecg.read(first, min(ecg.length, start + piece + margin)), rate_hz)
        found[:, :2] += first
        peaks.append(found[(found[:, 0] >= start) & (found[:, 0] < start + piece)])
    tops, bottoms, heights, depths = np.concatenate(peaks).T
    # One polarity for the whole record, or a lead with R and S alike would hop between them.
    upright = not len(tops) or np.median(heights) >= 0.7 * np.median(depths)
    own_way = heights > 0.3 * depths if upright else heights > depths / 0.3
    return np.asarray(np.where(own_way, tops, bottoms) / rate_hz, dtype=np.float64)


def _complexes(samples: Floats, rate_hz: float) -> Floats:
    """A row for each QRS: the places of its top and its bottom, and their sizes."""
    known = np.isfinite(samples)
    if known.sum() < 2 * rate_hz or not np.ptp(samples[known]):
        return np.empty((0, 4))
    filled = np.interp(np.arange(len(samples)), np.flatnonzero(known), samples[known])
    half = round(QRS_HALF_S * rate_hz)
    power = ndimage.uniform_filter1d(_band(filled, QRS_BAND_HZ, rate_hz) ** 2, round(1.5 * half))
    centres = _strong_peaks(np.sqrt(np.maximum(power, 0)), rate_hz)
    centres = centres[(centres > half) & (centres < len(samples) - half - 1) & known[centres]]
    wave = _band(filled, PEAK_BAND_HZ, rate_hz)
    windows = sliding_window_view(wave, 2 * half + 1)[centres - half]
    tops, bottoms = (centres - half + pick(windows, axis=1) for pick in (np.argmax, np.argmin))
    return np.column_stack((_vertex(wave, tops), _vertex(-wave, bottoms), wave[tops], -wave[bottoms]))


def _band(samples: Floats, band_hz: tuple[float, float], rate_hz: float) -> Floats:
    sections = signal.butter(3, band_hz, "bandpass", fs=rate_hz, output="sos")
    return np.asarray(signal.sosfiltfilt(sections, samples))


def _strong_peaks(envelope: Floats, rate_hz: float) -> np.typing.NDArray[np.intp]:
    peaks = signal.find_peaks(envelope, distance=round(REFRACTORY_S * rate_hz))[0]
    # Nearly every two seconds hold a beat, so the median of their maxima is the usual QRS.
    step = round(2 * rate_hz)
    maxima = np.maximum.reduceat(envelope, np.arange(0, len(envelope), step))
    usual = np.maximum(ndimage.median_filter(maxima, 7, mode="mirror"), 0.1 * np.quantile(maxima, 0.8))
    shares = envelope[peaks] / usual[peaks // step]
    peaks, shares = peaks[shares > HEIGHT_SHARE], shares[shares > HEIGHT_SHARE]
    sure = peaks[shares > 2 * HEIGHT_SHARE]
    if len(sure) < 3:
        return sure
    after = np.clip(np.searchsorted(sure, peaks), 1, len(sure) - 1)
    interval = ndimage.median_filter(np.diff(sure), 9, mode="mirror")[after - 1]
    nearest = np.minimum(np.abs(peaks - sure[after - 1]), np.abs(sure[after] - peaks))
    return peaks[(nearest == 0) | (nearest > CROWDED_SHARE * interval)]


def _vertex(wave: Floats, places: np.typing.NDArray[np.intp]) -> Floats:
    """Each peak's place between the samples, from the parabola through it and its neighbours."""
    before, here, after = wave[places - 1], wave[places], wave[places + 1]
    bend = before - 2 * here + after
    shift = np.divide(before - after, 2 * bend, out=np.zeros(len(places)), where=bend < 0)
    return np.asarray(places + np.clip(shift, -0.5, 0.5), dtype=np.float64)
