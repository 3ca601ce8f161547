"""Turns samples at any rate into frames at 100 Hz: the wave itself and the power of its fast part."""

from edge.detect.pad.machine import StrokeCanceller
from edge.dsp.filters import Biquad

FRAME_HZ = 100  # a higher rate finds no more beats
HIGHPASS_HZ = 1.5  # whitening removes what is left of the breathing
WAVE_HZ = 35.0  # above this a beat's waves no longer repeat in phase
SOUND_HZ = (30.0, 100.0)  # the heart sounds, which count by their power alone
MAINS_HZ = (50.0, 60.0)
NOTCH_Q = 6.0
TOP = 0.45  # of the sample rate: the highest corner that a section may have


def frames(seconds: float) -> int:
    return round(seconds * FRAME_HZ)


class Framer:
    """After `push` returns True, `wave` and `power` hold a frame that lies `lag_s` before that sample."""

    def __init__(self, rate_hz: float) -> None:
        self.machine = StrokeCanceller(rate_hz)
        self._rate_hz = rate_hz
        self._stride = FRAME_HZ / rate_hz
        self._highpass = Biquad.highpass(HIGHPASS_HZ, rate_hz)
        self._notch, self._other_notch = _notch(MAINS_HZ[0], rate_hz), _notch(MAINS_HZ[1], rate_hz)
        self._lowpass = Biquad.lowpass(min(WAVE_HZ, TOP * rate_hz), rate_hz)
        self._sound_low = Biquad.highpass(min(SOUND_HZ[0], TOP * rate_hz), rate_hz)
        self._sound_high = Biquad.lowpass(min(SOUND_HZ[1], TOP * rate_hz), rate_hz)
        self._joined = False  # the next sample goes on from the last
        self._offset = self._last = self._wave = self._energy = 0.0
        self._due, self._count = 0.0, 0  # the share of a frame that had passed, and the samples since
        self.wave = self.power = self.lag_s = 0.0

    def skip(self, gap_s: float) -> int:
        """The frames that a gap held. The next sample is joined to the last, so that no step rings."""
        lost, self._due = divmod(self._due + self._count * self._stride + gap_s * FRAME_HZ, 1.0)
        self._joined, self._count = False, 0
        self.machine.skip(round(gap_s * self._rate_hz))
        return int(lost)

    def push(self, sample: float) -> bool:
        if not self._joined:
            self._offset, self._joined = sample - self._last, True
        self._last = sample - self._offset
        clean = self._other_notch.step(self._notch.step(self._highpass.step(self._last)))
        clean = self.machine.step(clean)
        before, wave = self._wave, self._lowpass.step(clean)
        sound = self._sound_high.step(self._sound_low.step(clean))
        self._wave, self._energy, self._count = wave, self._energy + sound * sound, self._count + 1
        due = self._due + self._count * self._stride
        if due < 1:
            return False
        self._due, self._count = due % 1, 0
        late = min(1.0, self._due / self._stride)
        self.wave, self.lag_s = wave + late * (before - wave), late / self._rate_hz
        carried = late * sound * sound
        # Half of the last frame's power stays, so that the zeros of a sound leave no holes.
        self.power += 0.5 * (abs(self._energy - carried) * self._stride - self.power)
        self._energy = carried
        return True


def _notch(mains_hz: float, rate_hz: float) -> Biquad:
    """A notch where the hum lands after sampling."""
    folded_hz = abs(mains_hz - rate_hz * round(mains_hz / rate_hz))
    if folded_hz > 0.495 * rate_hz:
        return Biquad(0.85, 0.85, 0.0, 0.7, 0.0)  # a zero at half the rate
    return Biquad.notch(folded_hz, rate_hz, NOTCH_Q)
