"""Loopback, response and tube, on signals made in simulated time."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal as dsp

from edge.bench.rigs import SimulatedRig
from edge.calibrate import loopback, response, tube
from edge.calibrate.capture import RawTrace, Refusal
from edge.formats.record import Channel
from edge.formats.registry import write_channels
from edge.hardware.settings import VirtualSettings
from edge.sim.signal import Signal, Synth
from edge.sim.world import World
from tests.calibrate.boards import virtual


def looped(channel, width_ms=loopback.WIDTH_MS, polarity="high", **keys):
    values = {"gate.width_ms": width_ms, "gate.polarity": polarity}
    capture = SimulatedRig(virtual(**keys)).test_pulses(
        channel, values, loopback.PULSES_EACH, loopback.INTERVALS_MS
    )
    return capture.trace(channel), capture.edges_s


def patient(name, seconds=12, **keys):
    return RawTrace(World(VirtualSettings(**keys)).feed([name], 500).read(500 * seconds)[:, 0], 500)


@pytest.mark.parametrize("corner_hz", [0, 0.3, 3.7, 20])
@pytest.mark.parametrize(("delay_ms", "output_ms"), [(0, 0), (7.3, 0.4), (161.2, 0), (200, 200)])
def test_the_cards_hidden_delay_is_recovered(corner_hz, delay_ms, output_ms):
    path = loopback.path_of(
        *looped("pad", sound_delay_ms=delay_ms, output_delay_ms=output_ms, sound_highpass_hz=corner_hz)
    )
    assert path.latency_ms == pytest.approx(delay_ms + output_ms, abs=0.3)
    assert path.jitter_ms < 0.1


@pytest.mark.parametrize("channel", ["ecg", "ppg"])
def test_the_adcs_hidden_delay_is_recovered(channel):
    assert loopback.path_of(*looped(channel, adc_delay_ms=11.7)).latency_ms == pytest.approx(11.7, abs=1)


def test_jitter_is_measured_through_inversion_offset_noise_and_gaps():
    trace, edges_s = looped("pad", sound_delay_ms=5, sound_highpass_hz=3.7)
    random = np.random.default_rng(0)
    samples = 0.2 - trace.samples + random.normal(0, 0.002, len(trace.samples))
    samples[300:600] = np.nan
    path = loopback.path_of(replace(trace, samples=samples), edges_s + random.normal(0, 3e-4, len(edges_s)))
    assert (path.latency_ms, path.jitter_ms) == pytest.approx((5, 0.3), abs=0.12)
    assert 40 < path.pulses < 52


@pytest.mark.parametrize("channel", ["pad", "ecg"])
@pytest.mark.parametrize(("width_ms", "polarity"), [(10, "high"), (33.3, "low")])
def test_width_and_polarity(channel, width_ms, polarity):
    shape = loopback.shape_of(*looped(channel, width_ms, polarity, sound_highpass_hz=3.7), 0.1)
    assert (shape.width_ms, shape.rises) == (pytest.approx(width_ms, abs=0.5), polarity == "high")


def test_no_cable_and_no_divider_are_refused():
    trace, edges_s = looped("pad")
    for other in (patient("pad"), patient("ecg"), patient("resp"), RawTrace(np.zeros(6000), 500)):
        with pytest.raises(Refusal, match="check the cable"):
            loopback.path_of(other, edges_s)
    with pytest.raises(Refusal, match="divider"):
        loopback.path_of(
            replace(trace, samples=np.where(trace.samples > 0.2, np.inf, trace.samples)), edges_s
        )


def through_card(kind, corner_hz, seconds, rate_hz=4000, **keys):
    """By scipy's filter, and with the noise and offset of a cheap card."""
    wave = Synth(kind, Signal(amplitude=0.3, **keys), seconds).rows(0, seconds * rate_hz, rate_hz)[:, 0]
    wave = dsp.lfilter(*dsp.butter(1, corner_hz, "highpass", fs=rate_hz), wave)
    return Channel.of("pad", rate_hz, wave + 0.01 + np.random.default_rng(0).normal(0, 3e-4, len(wave)))


@pytest.mark.parametrize("corner_hz", [0.05, 0.3, 3.7, 20])
def test_the_corner_from_a_step_and_from_a_sweep(corner_hz):
    steps, sweep = (
        through_card("square", corner_hz, 6),
        through_card("sweep", corner_hz, 60, 500, frequency_hz=0.1),
    )
    assert response.corner_from_steps(RawTrace.of(steps, 0, 60)) == pytest.approx(corner_hz, rel=0.1)
    assert response.corner_from_sweep(RawTrace.of(sweep, 0, 60)) == pytest.approx(
        corner_hz, rel=0.15, abs=0.05
    )


def test_a_corner_too_high_to_fit_is_not_taken_for_a_low_one():
    assert 25 < response.corner_from_steps(RawTrace.of(through_card("square", 100, 6), 0, 6)) < 120


@pytest.mark.parametrize("measure", [response.corner_from_steps, response.corner_from_sweep])
def test_other_signals_give_no_corner(measure):
    sine, noise = (RawTrace.of(through_card(kind, 0.3, 12), 0, 12) for kind in ("sine", "noise"))
    for trace in (
        patient("pad"),
        patient("ecg"),
        sine,
        noise,
        RawTrace(np.zeros(5000), 500),
        RawTrace(np.zeros(0), 500),
    ):
        with pytest.raises(Refusal):
            measure(trace)


@pytest.mark.parametrize(
    ("corner_hz", "cuts"), [(0.3, []), (0.8, ["breathing"]), (3.7, ["heartbeat", "breathing"])]
)
def test_the_warning_names_what_is_cut(padgate, tmp_path, corner_hz, cuts):
    write_channels(tmp_path / "s.wav", [through_card("square", corner_hz, 4)])
    done = padgate("calibrate", "response", tmp_path / "s.wav", "--json")
    assert json.loads(done.stdout)["corner_hz"] == pytest.approx(corner_hz, rel=0.05)
    assert [word for word in ("heartbeat", "breathing") if f"cuts into the {word}" in done.stderr] == cuts


def test_the_tube_by_its_length(padgate):
    done = padgate("calibrate", "tube", "--length-m", 10, "--temperature-c", 20, "--json")
    assert json.loads(done.stdout)["tube_ms"] == pytest.approx(10_000 / 343.2, abs=0.02)
    for words in (("--length-m", 800), ("--length-m", "nan"), ("--length-m", 8, "--temperature-c", 70), ()):
        assert padgate("calibrate", "tube", *words).returncode == 1


@pytest.mark.parametrize("delay_ms", [0, 23.4, 180])
def test_the_tube_by_taps(padgate, tmp_path, delay_ms):
    rows = (
        World(VirtualSettings(taps=True, tube_delay_ms=delay_ms)).feed(["pad", "pad_ref"], 8000).read(48_000)
    )
    write_channels(
        tmp_path / "t.wav", [Channel.of("pad", 8000, rows[:, 0]), Channel.of("pad_ref", 8000, rows[:, 1])]
    )
    assert json.loads(padgate("calibrate", "tube", tmp_path / "t.wav", "--json").stdout)[
        "tube_ms"
    ] == pytest.approx(delay_ms, abs=0.3)


def test_taps_that_are_absent_or_swapped_are_refused():
    with pytest.raises(Refusal, match="clear taps"):
        tube.from_taps(patient("pad"), patient("pad_ref"))
    with pytest.raises(Refusal, match="swapped"):
        tube.from_taps(
            *(patient(name, taps=True, tube_delay_ms=20, sound_swapped=True) for name in ("pad", "pad_ref"))
        )
