"""The bench in simulated time."""

import io
import json
from dataclasses import replace as with_fields

import numpy as np
import pytest
from msgspec.structs import replace

from edge.bench import run
from edge.bench.checks import run_step
from edge.bench.plan import load_plan
from edge.bench.rigs import SimulatedRig
from edge.bench.watch import read
from edge.calibrate.box import Guide
from edge.errors import SettingsError
from edge.hardware.line import TriggerLine
from tests.calibrate.boards import virtual

FULL = {(step.input, step.name): step for step in load_plan("full").steps}
PLAN = (
    'format = 1\n[[step]]\nname = "{name}"\ncheck = "wiring"\nseconds = 2\nsignal = {{ frequency_hz = 7 }}\n'
)


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("edge.bench.report._plots", lambda *_: None)


class Tampered(SimulatedRig):
    def __init__(self, change):
        super().__init__(virtual())
        self.change = change

    def play(self, step):
        capture = super().play(step)
        return with_fields(capture, triggers=self.change([it for it in capture.triggers if not it.reason]))


def failed(outcome):
    return [measure.name for measure in outcome.measures if not measure.passed]


def test_the_quick_plan_passes_on_the_virtual_board(padgate, no_plots):
    done = padgate("bench", "run", "quick", "--json")
    facts = json.loads(done.stdout)
    assert [step for step in facts["steps"] if step["verdict"] != "pass"] == []
    assert (done.returncode, facts["passed"], facts["simulated"]) == (0, True, True)


@pytest.mark.parametrize(
    ("channel", "width_ms", "verdict"), [("ecg", 10, "pass"), ("ppg", 10, "skipped"), ("ppg", 20, "pass")]
)
def test_a_slow_input_does_not_fail_a_pulse_that_it_cannot_show(channel, width_ms, verdict):
    assert run_step(FULL[channel, f"pulse width {width_ms}"], SimulatedRig(virtual())).verdict == verdict


@pytest.mark.parametrize("channel", ["pad", "ecg", "ppg"])
@pytest.mark.parametrize("name", ["sine 0.5", "square 0.5", "square 4", "pulse train 4"])
def test_a_plain_wave_gives_one_pulse_a_cycle(channel, name):
    outcome = run_step(FULL[channel, name]._replace(seconds=8), SimulatedRig(virtual()))
    assert outcome.verdict == "pass", outcome.measures


@pytest.mark.parametrize(
    ("fault", "failures", "said"),
    [
        ("output_delay_ms=12", ["output latency"], "latency 12 ms"),
        ("sound_highpass_hz=10", ["low-frequency response"], "cuts into the heartbeat"),
        ("sound_swapped=true", ["wiring", "low-frequency response", "rate 60", "output latency"], "swapped"),
    ],
)
def test_a_planted_fault_fails_the_right_step(padgate, no_plots, fault, failures, said):
    only = [word for name in ("wiring", "response", "latency", "rate 60") for word in ("--only", name)]
    done = padgate("bench", "run", "quick", "--input", "pad", *only, "--set", f"virtual.{fault}", "--json")
    assert [
        step["name"] for step in json.loads(done.stdout)["steps"] if step["verdict"] == "fail"
    ] == failures
    assert done.returncode == 1
    assert said in next(line for line in done.stderr.splitlines() if line.startswith("FAIL"))


@pytest.mark.parametrize(
    ("change", "measures"),
    [
        (lambda sent: sent, []),
        (lambda sent: sent[:-5] + sent[-4:], ["missed"]),
        (lambda sent: [*sent[:-5], replace(sent[-5], pulse_s=sent[-5].pulse_s - 0.3), *sent[-5:]], ["extra"]),
        (lambda sent: [replace(it, pulse_s=it.pulse_s + 0.04) for it in sent], ["delay_ms"]),
        (
            lambda sent: [replace(it, pulse_s=it.pulse_s + n % 2 * 0.01) for n, it in enumerate(sent)],
            ["jitter_ms"],
        ),
        (lambda sent: [], ["missed", "jitter_ms", "delay_ms"]),
    ],
)
def test_each_limit_on_beats_can_fail(change, measures):
    assert failed(run_step(FULL["ecg", "rate 60"]._replace(seconds=10), Tampered(change))) == measures


def test_a_pulse_in_a_dropout_or_a_slow_recovery_fails():
    step = FULL["ecg", "dropout"]

    def invented(sent):
        return sorted([*sent, replace(sent[0], pulse_s=step.learning_s + 4.5)], key=lambda it: it.pulse_s)

    assert failed(run_step(step, Tampered(invented))) == ["extra"]
    assert failed(
        run_step(step, Tampered(lambda sent: [it for it in sent if not 18 < it.pulse_s < 22.5]))
    ) == ["missed"]


def test_a_line_of_the_wrong_polarity_fails(monkeypatch):
    step = FULL["ecg", "pulse polarity low"]
    assert run_step(step, SimulatedRig(virtual())).verdict == "pass"
    monkeypatch.setattr("edge.bench.rigs.TriggerLine", lambda line, _, pins: TriggerLine(line, "high", pins))
    assert failed(run_step(step, SimulatedRig(virtual()))) == ["wrong_polarity"]


@pytest.mark.parametrize(
    ("asked", "given", "said"),
    [("rate 60", "rate 120", "does not show"), ("sine 4", "sine 0.5", "0.5 Hz, not 4")],
)
def test_a_generator_set_wrongly_is_named(asked, given, said):
    rig = SimulatedRig(virtual())
    capture = rig.play(FULL["ecg", given])
    rig.play = lambda _: capture
    outcome = run_step(FULL["ecg", asked], rig)
    assert (outcome.verdict, said in outcome.note) == ("fail", True)


def test_a_generator_is_prompted_for_each_setting(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stdin", answers := io.StringIO("\n" * 9))
    steps = [FULL[key] for key in (("ecg", "output latency"), ("ecg", "pulse train 4"), ("ecg", "rate 60"))]
    list(run.run_steps(steps, SimulatedRig(virtual()), "generator", Guide(wait=True), tmp_path))
    pulses, heart, line = capsys.readouterr().err.splitlines()
    assert "generator to the ecg input" in pulses
    assert "pulse, 4 Hz, 50 ms wide, 0.3 Vpp" in pulses
    assert str(tmp_path / "step-002.csv") in heart
    assert np.loadtxt(tmp_path / "step-002.csv").max() == 1
    assert "trigger pin" in line
    assert answers.tell() == 3


def test_no_prompt_asks_for_more_than_an_input_bears(tmp_path):
    step = FULL["ecg", "amplitude 5"]
    steps = [step._replace(signal=replace(step.signal, amplitude=8))]
    with pytest.raises(SettingsError, match="overdrive"):
        list(run.run_steps(steps, SimulatedRig(virtual()), "generator", Guide(wait=False), tmp_path))


def test_the_report_holds_every_step_and_keeps_text_as_text(padgate, tmp_path):
    (plan := tmp_path / "p.toml").write_text(PLAN.format(name="<script>$x_$"))
    (board := tmp_path / "b.toml").write_text(
        '[sound]\ndevice = "v"\n[line]\nbackend = "mock"\n[virtual]\nsound_swapped = true'
    )
    assert padgate("bench", "run", plan, "--board", board, "--out", tmp_path / "r.html").returncode == 1
    page = (tmp_path / "r.html").read_text()
    assert "FAIL: 0 passed, 1 failed, 2 skipped" in page
    assert ("<script>" in page, "&lt;script&gt;" in page, "data:image/png" in page) == (False, True, True)
    assert "no claim of conformity" in page
    assert "sound_swapped" in page
    assert "--force" in padgate("bench", "run", plan, "--out", tmp_path / "r.html").stderr
    assert padgate("bench", "run", plan, "--board", board, "--input", "ecg").returncode == 1  # nothing ran


def test_an_interrupted_run_keeps_its_report_and_does_not_pass(padgate, tmp_path, monkeypatch, no_plots):
    def interrupted(step, rig):
        if step.input == "ecg":
            raise KeyboardInterrupt
        return run_step(step, rig)

    monkeypatch.setattr(run, "run_step", interrupted)
    assert padgate("bench", "run", "quick", "--only", "wiring", "--out", tmp_path / "r.html").returncode == 1
    assert "INCOMPLETE: 1 passed" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[[step]]\nname = 'a'", "format = 1"),
        ("format = 2", "upgrade"),
        ("format = 1\nstep = []", "0 steps"),
        ("format = 1\n[[step]]\nname = 'a'\nlimits = { jiter_ms = 3 }", "'jitter_ms'"),
        ("format = 1\n[[step]]\nname = 'a'\nvary = { rate_bpm = [60, 600] }", "250"),
        ("format = 1\n[[step]]\nname = 'a'\nvary = { rate_bpm = [] }", "empty"),
        ("format = 1\n[[step]]\nname = 'a'\nsignal = { dropout_s = 30 }", "more seconds"),
        ("format = 1\n[[step]]\nname = 'a'\nkind = 'sweep'", "does not suit"),
        ("format = 1\n[[step]]\nname = 'a'\nkind = 'ecg'\ncheck = 'wiring'", "does not suit"),
    ],
)
def test_a_bad_plan_is_refused_in_one_line(padgate, tmp_path, text, said):
    (tmp_path / "p.toml").write_text(text)
    done = padgate("bench", "run", tmp_path / "p.toml")
    assert (done.returncode, done.stderr.count("\n"), said in done.stderr) == (1, 1, True), done.stderr


def test_a_real_board_is_never_simulated(padgate, tmp_path):
    (tmp_path / "b.toml").write_text('[sound]\ndevice = "card"')
    assert "--via cable" in padgate("bench", "run", "quick", "--board", tmp_path / "b.toml").stderr


def test_the_readout():
    capture = SimulatedRig(virtual()).play(FULL["ecg", "pulse train 4"])
    capture.start_s = 14.0
    pulses = [
        replace(capture.triggers[0], reason="", pulse_s=14.1 + n / 4 + n % 2 * 0.001) for n in range(58)
    ]
    readout = read(with_fields(capture, triggers=pulses), "ecg", 1, "locked")
    assert (readout.frequency_hz, readout.peak_to_peak, readout.jitter_ms) == pytest.approx(
        (4, 0.3, 1), rel=0.02
    )
    assert readout.pulses_per_cycle == 1
    assert read(
        with_fields(capture, triggers=pulses[::2]), "ecg", 1, "locked"
    ).pulses_per_cycle == pytest.approx(0.5, abs=0.02)


def test_a_steady_generator_can_test_the_pad_and_a_machines_rhythm_is_named():
    step = FULL["pad", "rate 60"]
    steady = run_step(step._replace(signal=replace(step.signal, variability=0)), SimulatedRig(virtual()))
    assert (steady.verdict, "bench mode" in steady.note) == ("pass", True), steady
    nearly = run_step(step._replace(signal=replace(step.signal, variability=1e-5)), SimulatedRig(virtual()))
    assert (nearly.verdict, "machine" in nearly.note) == ("fail", True), nearly
