from edge.bench.plan import load_plan
from edge.calibrate.budget import load_preset
from tests.conftest import ROOT


def test_a_plan_of_format_1_opens_whole():
    steps = load_plan(str(ROOT / "tests/samples/plan-format-1.toml")).steps
    assert [(step.input, step.signal.rate_bpm, step.signal.hum) for step in steps] == [
        ("ecg", 50, 0.5),
        ("ecg", 130, 0.5),
    ]
    assert {
        (step.learning_s, step.seconds, step.limits.delay_ms, step.limits.jitter_ms) for step in steps
    } == {(11, 9, 25, 4)}


def test_a_preset_of_format_1_opens_whole():
    figures = load_preset(str(ROOT / "tests/samples/preset-format-1.toml"), "ppg").figures()
    assert (figures["offset_ms"], figures["ci_low_ms"], figures["ci_high_ms"]) == (225, 165, 285)
