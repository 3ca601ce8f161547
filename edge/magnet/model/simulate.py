"""A simulated recording in the magnet, with the ECG that lies under the wave."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from edge.dsp.types import Floats
from edge.formats.record import Channel
from edge.magnet.model import anatomy
from edge.magnet.model.boundary import sphere, transfer
from edge.magnet.model.flow import Flow, at_rate, finger_pulse
from edge.magnet.model.forward import AROUND, LEADS, ForwardModel

RATE_HZ = 500.0
TABLE_S = 10.0  # The table takes this long to move in.
BREATH_HZ, BREATH_RATE_SHARE, BREATH_FLOW_SHARE = 0.23, 0.03, 0.06  # Breathing sways rate and flow.
FLOW_SCATTER, NOISE_MV = 0.03, 0.01
HEART_M, HEART_RADIUS_M = (0.02, -0.02, -0.09), 0.04
R_IN_II_MV = 1.2
# The dipole is a sum of Gaussians: time after R and width (s, at 60 bpm), then left, back and up.
BELLS = (
    (-0.16, 0.025, 0.05, -0.01, -0.1),
    (-0.025, 0.008, -0.1, -0.06, 0.05),
    (0.0, 0.01, 0.6, 0.05, -0.8),
    (0.025, 0.01, -0.1, 0.25, 0.15),
    (0.29, 0.05, 0.16, -0.08, -0.2),
)


@dataclass(frozen=True)
class Visit:
    """What the patient does. With `outside_s`, the recording starts outside the bore."""

    seconds: float = 60.0
    outside_s: float = 0.0
    heart_rate_bpm: float = 72.0
    exercise_from_s: float = np.inf  # Over half a minute from then, rate and peak flow rise by half.


@dataclass(frozen=True)
class Simulation:
    beats_s: Floats
    stroke_volume: Floats  # Each beat's volume is relative to one at rest.
    truth_mv: Floats  # These are the 12 leads without the magnet.
    wave_mv: Floats  # This is the MHD voltage on each of LEADS.
    noise_mv: Floats  # This is the carotid lead's noise; that of the others is part of the truth.
    ppg: Floats

    def channels(self) -> list[Channel]:
        seen = self.wave_mv + np.column_stack([self.truth_mv, self.noise_mv])
        truths = zip(anatomy.TWELVE_LEADS, self.truth_mv.T, strict=True)
        return [
            *(Channel.of(name, RATE_HZ, lead, "mV") for name, lead in zip(LEADS, seen.T, strict=True)),
            Channel.of("ppg", RATE_HZ, self.ppg, "au"),
            *(Channel.of(f"truth_{name}", RATE_HZ, lead, "mV") for name, lead in truths),
        ]


def heartbeat_mv(after_r_s: Floats, heart_rate_bpm: float) -> Floats:
    """A plain beat on the 12 leads. P and T move with the root of the interval, as Bazett's QT does."""
    dipole = np.zeros((len(after_r_s), 3))
    for at_s, width_s, *direction in BELLS:
        pace = np.sqrt(60 / max(heart_rate_bpm, 50)) if abs(at_s) > 0.1 else 1.0
        dipole += np.outer(np.exp(-0.5 * ((after_r_s - at_s * pace) / (width_s * pace)) ** 2), direction)
    return dipole @ _heart_to_leads().T


def simulate(model: ForwardModel, flow: Flow, visit: Visit) -> Simulation:
    """`flow` is the profile at the visit's resting rate. The result is the same every time."""
    rng = np.random.default_rng(0)
    time_s = np.arange(round(visit.seconds * RATE_HZ)) / RATE_HZ
    truth = rng.normal(0, NOISE_MV, (len(time_s), len(anatomy.TWELVE_LEADS)))
    wave, aortic = np.zeros((len(time_s), len(LEADS))), np.zeros(len(time_s))
    beats_s, volumes, beat_s = [], [], 0.4
    while beat_s < visit.seconds:
        effort = float(1 + 0.5 * np.clip((beat_s - visit.exercise_from_s) / 30, 0, 1))
        breath = float(np.sin(2 * np.pi * BREATH_HZ * beat_s))
        rate_bpm = visit.heart_rate_bpm * effort
        size = effort * (1 - BREATH_FLOW_SHARE * breath + rng.normal(0, FLOW_SCATTER))
        own = at_rate(flow, visit.heart_rate_bpm, rate_bpm)
        near = slice(*np.searchsorted(time_s, (beat_s - 0.4, beat_s + max(0.7, own.after_r_s[-1] + 0.1))))
        truth[near] += heartbeat_mv(time_s[near] - beat_s, rate_bpm)
        wave[near] += size * model.voltage_mv(own, time_s[near] - beat_s)
        aortic[near] += size * own.at(time_s[near] - beat_s)
        beats_s.append(beat_s)
        volumes.append(size * np.ptp(own.after_r_s) / np.ptp(flow.after_r_s))
        beat_s += 60 / (rate_bpm * (1 + BREATH_RATE_SHARE * breath))
    if visit.outside_s:
        wave *= np.clip((time_s - visit.outside_s) / TABLE_S, 0, 1)[:, None]
    ppg, noise = finger_pulse(aortic, RATE_HZ), rng.normal(0, NOISE_MV, len(time_s))
    return Simulation(np.array(beats_s), np.array(volumes), truth, wave, noise, ppg / np.ptp(ppg))


@cache
def _heart_to_leads() -> Floats:
    """The 12 leads for a dipole along each axis, in the same torso as the arch."""
    heart, (body, leads) = sphere(HEART_RADIUS_M, AROUND // 2, HEART_M), anatomy.torso(AROUND)
    gains = leads @ transfer(heart, body) @ (heart.nodes - HEART_M)
    return np.asarray(gains * R_IN_II_MV / (gains[anatomy.TWELVE_LEADS.index("II")] @ BELLS[2][2:]))
