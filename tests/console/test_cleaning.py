"""The processed ECG, on the simulated patient, who goes into a 3 T magnet."""

import numpy as np

from edge.console.history import CLEANED
from edge.hardware.settings import VirtualSettings
from edge.sim.world import World
from tests.console.conftest import Rig
from tests.console.script import samples

RATE_HZ = 500.0


def ecg(field_t, start_s, stop_s):
    world = World(VirtualSettings(field_t=field_t, scanner=False))
    return world.feed(["ecg"], RATE_HZ, start_s).read(round((stop_s - start_s) * RATE_HZ))


def play(rig, start_s, rows):
    for n in range(0, len(rows), 250):
        rig.take(samples(("ecg",), RATE_HZ, start_s + n / RATE_HZ, rows[n : n + 250]))
    rig.status(time_s=start_s + len(rows) / RATE_HZ, state="ready", armed=False)


def test_the_trace_is_cleaned_after_a_baseline_and_marked_as_processed(rig):
    rig.press("o", "y")
    play(rig, 20, ecg(0, 20, 30))
    assert "outside the bore for 20 s more" in rig.text()
    play(rig, 30, ecg(0, 30, 55))
    assert "ECG baseline taken" in rig.text()
    assert "PROCESSED" not in rig.text()

    play(rig, 55, ecg(3, 55, 70))
    play(rig, 60, ecg(3, 60, 80))  # a reconnection repeats rows,
    play(rig, 81, ecg(3, 81, 130))  # or loses them
    assert "ECG PROCESSED" in rig.text()
    assert "not diagnostic" in rig.text()
    edges_s = np.arange(115 * RATE_HZ, 125 * RATE_HZ + 1) / RATE_HZ
    raw, cleaned = (np.mean(rig.model.history.signals[n].envelope(edges_s), 0) for n in ("ecg", CLEANED))
    truth = ecg(0, 115, 125)[:, 0]
    assert np.corrcoef(raw, truth)[0, 1] < 0.7
    assert np.corrcoef(cleaned, truth)[0, 1] > 0.85

    rig.status(patient="second", time_s=130.0)
    play(rig, 130, ecg(3, 130, 131))
    assert "PROCESSED" not in rig.text()


def test_a_baseline_that_is_too_short_is_refused_until_seen(rig):
    rig.press("o", "y")
    play(rig, 20, ecg(0, 20, 22))
    rig.press("o", "y")
    assert "NOTE" in rig.text()
    assert "baseline" in rig.text()
    rig.press("enter")
    assert "baseline" not in rig.text()


def test_a_board_without_an_ecg_says_so():
    rig = Rig(streams=())
    rig.press("o")
    assert "this board has no ECG" in rig.text()
