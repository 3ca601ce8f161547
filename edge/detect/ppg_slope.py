"""The smoothed slope of a photoplethysmogram, and how much hiss lies above the pulse's band."""

from edge.dsp.filters import Biquad

CORNER_HZ = 8.0  # two sections leave under a thousandth of mains hum
CORNER_Q = 0.6  # near Bessel's: a ringing filter would add rises of its own
HISS_HZ = 16.0  # a pulse has next to nothing up here, and an open input has plenty
HISS_S = 0.1


class Slope:
    """Call it with each sample. The first one sets the offset."""

    def __init__(self, rate_hz: float) -> None:
        self.hiss = 0.0  # a power, in the slope's units
        self._rate_hz = rate_hz
        self._smooth = [Biquad.lowpass(CORNER_HZ, rate_hz, CORNER_Q) for _ in range(2)]
        self._band = [make(HISS_HZ, rate_hz) for make in (Biquad.highpass, Biquad.highpass, Biquad.lowpass)]
        self._last: float | None = None

    def __call__(self, x: float) -> float:
        step = 0.0 if self._last is None else x - self._last
        self._last = x
        first, second = self._smooth
        slope = second(first(step * self._rate_hz))
        first, second, third = self._band
        hiss = third(second(first(slope)))
        self.hiss += (hiss * hiss - self.hiss) / (HISS_S * self._rate_hz)
        return slope
