"""One beat's MHD wave for the virtual patient: the forward model, in numpy alone."""

import numpy as np

from edge.dsp.types import Floats
from edge.magnet.model.flow import standard_flow
from edge.magnet.model.forward import LEADS, ForwardModel, Scene

WAVE_CHANNELS = {"ecg": "II", "ecg2": "I", "carotid": "carotid"}  # and the lead that each one is
TRAVEL_S = 0.04  # the pulse has passed the arch and the carotid by then


def mhd_wave(field_t: float, heart_rate_bpm: float, rate_hz: float = 1000.0) -> Floats:
    """Millivolts, a column for each of WAVE_CHANNELS. Row `n` lies `n / rate_hz` after R.

    It starts and ends at zero. Add it at every beat, scaled by that beat's relative stroke volume.
    """
    flow = standard_flow(heart_rate_bpm)
    after_r_s = np.arange(0, flow.after_r_s[-1] + TRAVEL_S + 1 / rate_hz, 1 / rate_hz)
    voltage_mv = ForwardModel(Scene(field_t=field_t)).voltage_mv(flow, after_r_s)
    return voltage_mv[:, [LEADS.index(lead) for lead in WAVE_CHANNELS.values()]]
