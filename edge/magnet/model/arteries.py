"""The arteries from the aortic valve to a finger as an electrical line (Gupta, section 4.3).

Each centimetre is a segment of Westerhof's, by equations 107 to 109. The thesis names the vessels but
gives no sizes, and leaves the rest of the body out; here that is a three-element windkessel at the arch.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.magnet.model.flow import EJECTION_STARTS_S, STEP_S, Flow, ejection_s
from edge.magnet.model.pipe import DENSITY_KG_M3, VISCOSITY_PA_S
from edge.magnet.removal.traces import filled, foot, smooth, taper

# Round figures for an adult: length in cm, radius and wall in mm, Young's modulus in MPa.
ARM = (
    (10, 4.2, 0.67, 0.4),  # subclavian
    (12, 3.4, 0.60, 0.4),  # axillary
    (24, 2.6, 0.50, 0.4),  # brachial
    (24, 2.0, 0.48, 0.8),  # ulnar
    (10, 1.0, 0.30, 1.6),  # hand and finger
)
AORTA = ((6, 15.0, 1.6, 0.4),)  # from the valve to the arch
SLEEVES = 4
HAND_PA_S_M3 = 5e9  # the small vessels' resistance
BODY_ENTRY_PA_S_M3, BODY_PA_S_M3, BODY_M3_PA = 1e7, 1.3e8, 1e-8
BAND_HZ = 12.0  # a PPG holds only noise above it
LEAST_PULSES = 5


def aorta_per_finger(frequency_hz: Floats) -> NDArray[np.complex128]:
    """The flow through the valve for unit flow in the finger."""
    s = 2j * np.pi * frequency_hz.astype(np.complex128)
    pressure, flow = _upstream(ARM, s, np.full_like(s, HAND_PA_S_M3), np.ones_like(s))
    body = BODY_ENTRY_PA_S_M3 + BODY_PA_S_M3 / (1 + s * BODY_PA_S_M3 * BODY_M3_PA)
    return _upstream(AORTA, s, pressure, flow + pressure / body)[1]


def finger_pulse(aortic: Floats, rate_hz: float) -> Floats:
    """The PPG that a flow through the valve gives. The flow is taken to repeat."""
    return _filtered(aortic, rate_hz, -1)


def flow_from_ppg(ppg: Floats, rate_hz: float) -> tuple[Flow, float]:
    """The aortic flow behind the PPG's usual pulse, and the pulse rate a minute."""
    pulse = _usual_pulse(ppg, rate_hz)
    heart_rate_bpm = 60 / (len(pulse) * STEP_S)
    flow = _filtered(pulse, 1 / STEP_S, 1)
    flow -= np.quantile(flow, 0.2)  # a PPG has no true zero, but the valve is shut for much of a beat
    flow = np.roll(flow, len(flow) // 2 - flow.argmax()) / flow.max()
    opens = foot(flow, int(np.gradient(flow)[: len(flow) // 2].argmax()), 0.0)
    flow = np.roll(flow, -round(opens)) * taper(len(flow), 20, 50)[:, 0]
    return Flow(EJECTION_STARTS_S + STEP_S * np.arange(len(flow)), flow / flow.max()), heart_rate_bpm


def at_rate(flow: Flow, from_bpm: float, to_bpm: float) -> Flow:
    """The same profile with the ejection time of another heart rate."""
    stretch = ejection_s(to_bpm) / ejection_s(from_bpm)
    return Flow(EJECTION_STARTS_S + (flow.after_r_s - EJECTION_STARTS_S) * stretch, flow.share)


def _upstream(
    vessels: tuple[tuple[int, float, float, float], ...],
    s: NDArray[np.complex128],
    pressure: NDArray[np.complex128],
    flow: NDArray[np.complex128],
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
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
    """One period, from a little before the steepest rise."""
    refusal = RecordError(
        f"the PPG holds fewer than {LEAST_PULSES} like pulses; give a cleaner or longer one"
    )
    if len(ppg) < 2 * rate_hz:
        raise refusal
    wave = filled(ppg[:, None])
    slope = np.gradient(smooth(wave, 0.02 * rate_hz)[:, 0])
    least = 0.6 * float(np.quantile(slope, 0.98))
    rises_s = signal.find_peaks(slope, height=least, distance=max(1, 0.27 * rate_hz))[0] / rate_hz
    if len(rises_s) <= LEAST_PULSES:
        raise refusal
    period_s = float(np.median(np.diff(rises_s)))
    starts_s = rises_s[:-1][np.abs(np.diff(rises_s) / period_s - 1) < 0.1] - 0.2 * period_s
    if len(starts_s) < max(LEAST_PULSES, 0.3 * len(rises_s)) or period_s > 3:
        raise refusal
    pulses = np.interp(
        starts_s[:, None] + np.arange(0, period_s, STEP_S), np.arange(len(ppg)) / rate_hz, wave[:, 0]
    )
    pulses -= np.linspace(pulses[:, 0], pulses[:, -1], pulses.shape[1], axis=1)
    return np.asarray(np.median(pulses, axis=0))
