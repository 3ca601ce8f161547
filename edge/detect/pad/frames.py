"""Turns samples at any rate into frames at 100 Hz: the wave itself and the power of its fast part."""

from edge.dsp.filters import Biquad

FRAME_HZ = 100  # 125 and 166 Hz found no more beats
HIGHPASS_HZ = 1.5  # whitening removes what is left of the breathing
WAVE_HZ = 35.0  # above this a beat's waves no longer repeat in phase
SOUND_HZ = (30.0, 100.0)  # the heart sounds, which count by their power alone
MAINS_HZ = (50.0, 60.0)
NOTCH_Q = 6.0
SEAM = 0.002  # of the recent swing: a smaller jump across a gap is none
TOP = 0.45  # of the sample rate: the highest corner that a section may have


def frames(seconds: float) -> int:
    return round(seconds * FRAME_HZ)


class Framer:
    """After `push` returns True, `wave` and `power` hold a frame that lies `lag_s` before that sample."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._stride = FRAME_HZ / rate_hz
        self._highpass = Biquad.highpass(HIGHPASS_HZ, rate_hz)
        self._notches = [_notch(mains_hz, rate_hz) for mains_hz in MAINS_HZ]
        self._lowpass = Biquad.lowpass(min(WAVE_HZ, TOP * rate_hz), rate_hz)
        self._sound_low = Biquad.highpass(min(SOUND_HZ[0], TOP * rate_hz), rate_hz)
        self._sound_high = Biquad.lowpass(min(SOUND_HZ[1], TOP * rate_hz), rate_hz)
        self._joining = True
        self._offset = self._last_in = self._last_out = self._due = self._energy = self._swing = 0.0
        self.wave = self.power = self.lag_s = 0.0
        self.seamless = False  # after the last gap the signal went on from where it had stopped

    def skip(self, gap_s: float) -> int:
        """The frames that a gap held. The next sample is joined to the last, so that no step rings."""
        self._joining = True
        lost, self._due = divmod(self._due + gap_s * FRAME_HZ, 1.0)
        return int(lost)

    def push(self, sample: float) -> bool:
        if self._joining:
            jump = sample - self._offset - self._last_in
            self._joining, self.seamless = False, abs(jump) < SEAM * self._swing
            self._offset += jump
        self._last_in = sample - self._offset
        first, second = self._notches
        clean = second(first(self._highpass(self._last_in)))
        sound = self._sound_high(self._sound_low(clean))
        before, self._last_out = self._last_out, self._lowpass(clean)
        self._energy += sound * sound
        self._due += self._stride
        if self._due < 1:
            return False
        self._due %= 1.0
        late = min(1.0, self._due / self._stride)
        self.wave = self._last_out + late * (before - self._last_out)
        self._swing = max(0.999 * self._swing, abs(self.wave))
        self.lag_s = late / self._rate_hz
        # Half of the last frame's power stays, so that the zeros of a sound leave no holes.
        carried = late * sound * sound
        self.power += 0.5 * ((self._energy - carried) * self._stride - self.power)
        self._energy = carried
        return True


def _notch(mains_hz: float, rate_hz: float) -> Biquad:
    """A notch where the hum lands after sampling."""
    folded_hz = abs(mains_hz - rate_hz * round(mains_hz / rate_hz))
    if folded_hz > 0.495 * rate_hz:
        return Biquad(0.85, 0.85, 0.0, 0.7, 0.0)  # a zero at half the rate
    return Biquad.notch(folded_hz, rate_hz, NOTCH_Q)
