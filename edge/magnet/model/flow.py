"""One beat's flow into the aorta."""

from typing import NamedTuple

import numpy as np

from edge.dsp.types import Floats

EJECTION_STARTS_S = 0.06  # after R, when the aortic valve opens
BACKFLOW_S, BACKFLOW_SHARE = 0.06, 0.1  # the dip that shuts the valve
STEP_S = 0.001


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
