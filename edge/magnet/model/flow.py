"""One beat's flow into the aorta: a standard profile, or the one that explains a recorded PPG.

The arteries from the aortic valve to a finger are modelled as an electrical line (Gupta, section 4.3). Each
centimetre is a segment of Westerhof's, by equations 107 to 109. The thesis names the vessels but gives no
sizes, and it leaves out the rest of the body, which is here a three-element windkessel at the arch.
"""

from typing import NamedTuple

import numpy as np

from edge.dsp.types import Floats, Phasors
from edge.errors import RecordError
from edge.magnet.removal.traces import foot, peaks_above, smooth, taper

EJECTION_STARTS_S = 0.06  # The aortic valve opens this long after R.
BACKFLOW_S, BACKFLOW_SHARE = 0.06, 0.1  # This backflow shuts the valve.
STEP_S = 0.001
VISCOSITY_PA_S = 0.004  # This is from Gupta's section 2.1.2; the 0.04 of his chapters 4 and 6 is a slip.
CONDUCTIVITY_S_M, DENSITY_KG_M3 = 0.667, 1055.0  # Both are from his section 4.3.


class Flow(NamedTuple):
    """A flow profile with a peak of 1, and zero outside its times."""

    after_r_s: Floats
    share: Floats

    def at(self, after_r_s: Floats) -> Floats:
        return np.interp(after_r_s, self.after_r_s, self.share, left=0, right=0)


def ejection_s(heart_rate_bpm: float) -> float:
    """Weissler's regression for men, held to half the beat at rates beyond its range."""
    return min(0.413 - 0.0017 * min(heart_rate_bpm, 150), 30 / heart_rate_bpm)


def standard_flow(heart_rate_bpm: float) -> Flow:
    """A quick rise to a peak a third of the way through ejection, a slow fall, and a little backflow."""
    length_s = ejection_s(heart_rate_bpm)
    time_s = np.arange(0, length_s + BACKFLOW_S + STEP_S, STEP_S)
    phase = np.minimum(time_s / length_s, 1)
    forward = np.sin(np.pi * phase**0.63) ** 1.5 * (phase < 1)
    back = np.sin(np.pi * np.clip((time_s - length_s) / BACKFLOW_S, 0, 1)) ** 2
    return Flow(EJECTION_STARTS_S + time_s, forward - BACKFLOW_SHARE * back)


# Round figures for an adult: length in cm, radius and wall in mm, Young's modulus in MPa.
ARM = (
    (10, 4.2, 0.67, 0.4),  # subclavian
    (12, 3.4, 0.60, 0.4),  # axillary
    (24, 2.6, 0.50, 0.4),  # brachial
    (24, 2.0, 0.48, 0.8),  # ulnar
    (10, 1.0, 0.30, 1.6),  # hand and finger
)
AORTA = ((6, 15.0, 1.6, 0.4),)  # It runs from the valve to the arch.
SLEEVES = 4
HAND_PA_S_M3 = 5e9  # This is the resistance of the hand's small vessels.
BODY_ENTRY_PA_S_M3, BODY_PA_S_M3, BODY_M3_PA = 1e7, 1.3e8, 1e-8
BAND_HZ = 12.0  # A PPG holds only noise above this frequency.
LEAST_PULSES = 5


def aorta_per_finger(frequency_hz: Floats) -> Phasors:
    """The flow through the valve for unit flow in the finger."""
    s = 2j * np.pi * frequency_hz.astype(np.complex128)
    pressure, flow = _upstream(ARM, s, np.full_like(s, HAND_PA_S_M3), np.ones_like(s))
    body = BODY_ENTRY_PA_S_M3 + BODY_PA_S_M3 / (1 + s * BODY_PA_S_M3 * BODY_M3_PA)
    return _upstream(AORTA, s, pressure, flow + pressure / body)[1]


def finger_pulse(aortic: Floats, rate_hz: float) -> Floats:
    """The PPG that a flow through the valve gives. The flow is taken to repeat."""
    return _filtered(aortic, rate_hz, -1)


def flow_from_ppg(ppg: Floats, rate_hz: float) -> tuple[Flow, float]:
    """Returns the aortic flow behind the usual pulse of a PPG without gaps, and the pulse rate a minute."""
    pulse = _usual_pulse(ppg, rate_hz)
    heart_rate_bpm = 60 / (len(pulse) * STEP_S)
    flow = _filtered(pulse, 1 / STEP_S, 1)
    flow -= np.quantile(flow, 0.2)  # A PPG has no true zero, but the valve is shut for much of a beat.
    flow = np.roll(flow, len(flow) // 2 - flow.argmax()) / flow.max()
    opens = foot(flow, int(np.gradient(flow)[: len(flow) // 2].argmax()), 0.0)
    flow = np.roll(flow, -round(opens)) * taper(len(flow), 20, 50)[:, 0]
    return Flow(EJECTION_STARTS_S + STEP_S * np.arange(len(flow)), flow / flow.max()), heart_rate_bpm


def at_rate(flow: Flow, from_bpm: float, to_bpm: float) -> Flow:
    """The same profile with the ejection time of another heart rate."""
    stretch = ejection_s(to_bpm) / ejection_s(from_bpm)
    return Flow(EJECTION_STARTS_S + (flow.after_r_s - EJECTION_STARTS_S) * stretch, flow.share)


def _upstream(
    vessels: tuple[tuple[int, float, float, float], ...], s: Phasors, pressure: Phasors, flow: Phasors
) -> tuple[Phasors, Phasors]:
    for length_cm, radius_mm, wall_mm, modulus_mpa in reversed(vessels):
        area_m2, ratio = np.pi * (radius_mm / 1e3) ** 2, radius_mm / wall_mm
        admittance = series = np.zeros_like(s)
        for n in range(SLEEVES, 0, -1):
            resistance = 8 * np.pi * VISCOSITY_PA_S * n / area_m2**2
            series = s * DENSITY_KG_M3 / (area_m2 * (2 * n - 1)) + 1 / (1 / resistance + admittance)
            admittance = 1 / series
        compliance = 3 * area_m2 * (ratio + 1) ** 2 / (1e6 * modulus_mpa * (2 * ratio + 1))
        for _ in range(length_cm):
            flow = flow + 0.01 * s * compliance * pressure
            pressure = pressure + 0.01 * series * flow
    return pressure, flow


def _filtered(wave: Floats, rate_hz: float, power: int) -> Floats:
    frequency_hz = np.fft.rfftfreq(len(wave), 1 / rate_hz).astype(np.float64)
    band = frequency_hz < 2 * BAND_HZ
    gain = np.zeros(len(frequency_hz), np.complex128)
    gain[band] = aorta_per_finger(frequency_hz[band]) ** power / (1 + (frequency_hz[band] / BAND_HZ) ** 8)
    return np.fft.irfft(np.fft.rfft(wave - wave.mean()) * gain, len(wave))


def _usual_pulse(ppg: Floats, rate_hz: float) -> Floats:
    """Returns one period of the median pulse, from a little before its steepest rise."""
    refusal = RecordError(f"the PPG has fewer than {LEAST_PULSES} like pulses; give a cleaner or longer one")
    if len(ppg) < 2 * rate_hz:
        raise refusal
    slope = np.gradient(smooth(ppg[:, None], 0.02 * rate_hz)[:, 0])
    rises_s = peaks_above(slope, int(0.27 * rate_hz), 0.6 * float(np.quantile(slope, 0.98))) / rate_hz
    if len(rises_s) <= LEAST_PULSES:
        raise refusal
    period_s = float(np.median(np.diff(rises_s)))
    starts_s = rises_s[:-1][np.abs(np.diff(rises_s) / period_s - 1) < 0.1] - 0.2 * period_s
    if len(starts_s) < max(LEAST_PULSES, 0.3 * len(rises_s)) or period_s > 3:
        raise refusal
    pulses = np.interp(starts_s[:, None] + np.arange(0, period_s, STEP_S), np.arange(len(ppg)) / rate_hz, ppg)
    pulses -= np.linspace(pulses[:, 0], pulses[:, -1], pulses.shape[1], axis=1)
    return np.asarray(np.median(pulses, axis=0))
