"""The forward model's and the analysis's figures in docs/magnet.md.

python -m tests.benchmarks.magnet_model CORPUS
"""

import math
import sys
from pathlib import Path

from edge.formats.registry import open_record
from edge.magnet.analysis import MagnetStudy, main_lead, stretch_of
from edge.magnet.leads import ecg_leads
from edge.magnet.model.anatomy import TWELVE_LEADS
from edge.magnet.model.flow import standard_flow
from edge.magnet.model.forward import AROUND, ForwardModel, Scene, hartmann, pipe_voltage_v, sensitivity
from edge.magnet.pages import MEASURED_MV, lines, peaks_mv
from tests.magnet.test_model import sphere_error

TABLE_8_MV = {0: 0.2074, 0.5: 0.3841, 1: 0.5569, 1.5: 0.8505, 2: 0.9076, 2.5: 1.082, 3: 1.256, 4: 1.605}
RECORDS = ("vendor/ECGMRI1T01Out.hea", "vendor/ECGMRI3T17Ff.hea", "ecg-7t/achieva7t_open.hea")
SHORTEST_S = 29  # coupling is compared over the length of the outside record


def peaks(scene, around=AROUND):
    return peaks_mv(ForwardModel(scene, around), standard_flow(72))


def model():
    for around in (AROUND, 2 * AROUND):
        print(f"Concentric spheres, dipole, {around} nodes round: {100 * sphere_error(around, 1):.2f}% error")
    print(f"350 ml/s, 32 mm, 1.5 T: {1e3 * pipe_voltage_v(350e-6, 0.016, 1.5):.1f} mV")
    for field_t in (0.05, 1.5, 7):
        number = hartmann(field_t, 0.016)
        print(f"{field_t} T: Hartmann number {number:.2f}, {sensitivity(number):.7f} of the low limit")
    usual, fine = peaks(Scene()), peaks(Scene(), 2 * AROUND)
    print(f"Twice as fine moves a lead by {max(abs(usual[k] - fine[k]) for k in usual):.3f} mV at most")
    for name, measured_mv in zip(TWELVE_LEADS, MEASURED_MV, strict=True):
        print(
            f"{name:4} model {usual[name]:5.2f} measured {measured_mv:5.2f} {usual[name] - measured_mv:+.2f}"
        )
    for field_t, t_wave_mv in TABLE_8_MV.items():
        print(f"{field_t} T, II: {peaks(Scene(field_t))['II']:.3f}, his {t_wave_mv - TABLE_8_MV[0]:.3f}")
    for flow in (200, 400, 600):
        print(f"{flow} ml/s, lead II: {peaks(Scene(peak_flow_ml_s=flow))['II']:.3f}")


def analysis(corpus):
    for name in RECORDS:
        record = open_record(corpus / name, source="ecg")
        leads = ecg_leads(record)
        lead = main_lead(record, leads)
        whole, short = (
            MagnetStudy(leads, lead, stretch_of(record, leads, lead, (0, end_s), None), None)
            for end_s in (math.inf, SHORTEST_S)
        )
        print("", name, *lines(whole), f"The first {SHORTEST_S} s: {short.bispectra[0].coupling}", sep="\n")


if __name__ == "__main__":
    model()
    analysis(Path(sys.argv[1]))
