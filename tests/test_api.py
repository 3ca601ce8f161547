"""What programs written against a release rely on."""

import numpy as np
import pytest

from edge import api
from edge.sim import waves
from edge.sim.beats import make_beats


def test_the_named_surface_is_kept():
    kept = "Beat Client DetectSettings GateSettings Health PadgateError Pipeline Stream Trigger messages"
    assert {*kept.split(), "open_record", "replay"} <= set(api.__all__) <= set(vars(api))


def test_a_file_and_an_array_give_their_pulses(padgate, tmp_path):
    gate = api.GateSettings(armed=True, source="ecg")
    padgate("generate", "ecg", "--seconds", 20, "--rate-bpm", 60, "--out", tmp_path / "a.wav")
    events = api.replay(api.open_record(tmp_path / "a.wav"), gate)
    assert 10 <= sum(isinstance(it, api.Trigger) and not it.reason for it in events) <= 20

    beats = make_beats(20, 60)
    pipeline = api.Pipeline([api.Stream(("ecg",), 500)], gate, api.DetectSettings())
    events = pipeline.run({"ecg": waves.ecg(np.arange(10_000) / 500, beats)[:, None]})
    pulses_s = [it.pulse_s for it in events if isinstance(it, api.Trigger) and not it.reason]
    assert len(pulses_s) == pipeline.status().pulses >= 10
    assert max(min(abs(beats.times_s - pulse_s)) for pulse_s in pulses_s) < 0.02


def test_settings_made_by_a_program_take_presets_and_ranges():
    gate = api.GateSettings(True, "ecg", preset="inversion-recovery", reject=False)
    assert (gate.armed, gate.source, gate.every, gate.delay_from, gate.reject) == (
        True,
        "ecg",
        2,
        "beat",
        False,
    )
    for make, wrong in (
        (api.GateSettings, {"delay_ms": -5}),
        (api.GateSettings, {"source": "egg"}),
        (api.DetectSettings, {"pad": "x"}),
    ):
        with pytest.raises(api.PadgateError, match=next(iter(wrong))):
            make(**wrong)
