"""The limits on what a recording may hold. Readers check them as early as they can."""

import math
from pathlib import Path

from edge.errors import RecordError

MAX_BYTES = 64 * 2**30  # twelve hours of stereo 48 kHz floats are 17 GB
MAX_HELD_BYTES = 2**29  # of the formats that their library can only read whole
MAX_CHANNELS = 512
MAX_SECONDS = 7 * 24 * 3600
MAX_SAMPLES = 2**35  # of one channel, gaps included; a week at 48 kHz
RATES_HZ = (1e-3, 1e7)  # the top is for oscilloscopes
MAX_LINE_CHARS = 2**16
MAX_PAUSES_S, MAX_PAUSES_SHARE = 600.0, 0.9  # pauses over both of these are taken for a wrong time stamp


def check_channels(path: Path, count: int) -> None:
    if count > MAX_CHANNELS:
        raise RecordError(f"{path} has {count} channels, over {MAX_CHANNELS}; keep only those that you need")


def check_rate(origin: Path | str, rate_hz: float) -> None:
    if not (math.isfinite(rate_hz) and RATES_HZ[0] <= rate_hz <= RATES_HZ[1]):
        raise RecordError(f"{origin}: a rate of {rate_hz:g} Hz is impossible here; use up to 10 MHz")


def check_length(path: Path, length: float, rate_hz: float) -> None:
    check_rate(path, rate_hz)
    if length / rate_hz > MAX_SECONDS or length > MAX_SAMPLES:
        raise RecordError(
            f"{path} spans {length / rate_hz / 3600:.0f} hours at {rate_hz:g} Hz, over the limit of 7 days "
            "or 34 billion samples; check its times, or split it"
        )


def check_held(path: Path, size_bytes: int) -> None:
    if size_bytes > MAX_HELD_BYTES:
        raise RecordError(
            f"{path} holds over {MAX_HELD_BYTES >> 20} MB, in a format that is read whole; split it"
        )


def check_pauses(path: Path, held_s: float, span_s: float, fix: str) -> None:
    """A gap takes as long to process as samples do, so one wrong stamp must not open a gap of days."""
    if span_s - held_s > max(MAX_PAUSES_S, MAX_PAUSES_SHARE * span_s):
        raise RecordError(f"{path} spreads {held_s:.0f} s of samples over {span_s:.0f} s; {fix}")
