import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from edge.channels import Stream
from edge.detect.breath.modulation import Modulation
from edge.detect.breath.source import BreathOptions, BreathSource
from edge.detect.events import Beat
from edge.dsp.ring import RingBuffer
from edge.sim import waves
from edge.sim.beats import Patient
from tests.benchmarks.breathing import counts, f1, heights, smooth
from tests.corpus import read_signals

RATE_HZ = 100
TIME_S = np.arange(100 * RATE_HZ) / RATE_HZ
PATIENT = Patient(72, 14, 0)
CHEST = PATIENT.breath(TIME_S)
NOISE = 0.01 * np.random.default_rng(0).standard_normal(len(TIME_S))


def belt(x, rate_hz=RATE_HZ, inspiration=False):
    source = BreathSource(Stream(("resp",), rate_hz), BreathOptions())
    source.inspiration = inspiration
    return source.push(x[:, None])


def pad(x, highpass_hz=0.0):
    ring = RingBuffer(len(x))
    ring.write(x)
    modulation = Modulation(ring, RATE_HZ, 0.0)
    for time_s in (PATIENT.beats(0, TIME_S[-1]).times_s + 0.22).tolist():
        modulation.see(Beat("pad", time_s, time_s, time_s, 1.0))
    return BreathSource(Stream(("pad",), RATE_HZ), BreathOptions(0, highpass_hz), 0, modulation).push(
        x[:, None]
    )


def at(events, times_s):
    """The event that stands at each time."""
    return [events[n] for n in np.searchsorted([e.time_s for e in events], times_s, side="right") - 1]


def inside(events, start_s=50):
    return np.array([event.inside for event in at(events, TIME_S)]) & (start_s < TIME_S)


def states(events, start_s, stop_s):
    return {event.state for event in at(events, np.arange(start_s, stop_s, 0.1))}


def heartbeats(depth):
    return (1 + depth * CHEST) * waves.bcg(TIME_S, PATIENT.beats(-2, TIME_S[-1] + 2))


@pytest.mark.parametrize("rate_bpm", [6, 14, 30])
def test_the_rate_and_one_onset_a_breath(rate_bpm):
    chest = np.sin(2 * np.pi * rate_bpm / 60 * TIME_S)
    events = [event for event in belt(chest + NOISE) if event.time_s > 40]
    assert events[-1].rate_bpm == pytest.approx(rate_bpm, rel=0.03)
    onsets_s = np.array([event.ready_s for event in events if event.ready_s])
    assert len(onsets_s) == rate_bpm
    assert np.interp(onsets_s, TIME_S, chest).max() < -0.3


@pytest.mark.parametrize("inspiration", [False, True])
def test_the_window_lies_at_its_end_of_the_breath(inspiration):
    chosen = inside(belt(CHEST + NOISE, inspiration=inspiration))
    assert (CHEST[chosen] > 0.3).all() if inspiration else (CHEST[chosen] < -0.1).all()
    assert chosen[TIME_S > 50].mean() > 0.15


@given(st.floats(-4, 4), st.floats(-1e3, 1e3))
def test_gain_and_offset_change_nothing(decades, offset):
    x = (CHEST + NOISE)[:4000]
    assert [(e.time_s, e.inside) for e in belt(10**decades * (x + offset))] == [
        (e.time_s, e.inside) for e in belt(x)
    ]


@pytest.mark.parametrize(("end", "opens"), [(np.argmin, True), (np.argmax, False)])
def test_a_hold_is_seen_and_keeps_its_place(end, opens):
    row = 4000 + end(CHEST[4000:4450])
    events = belt(np.insert(CHEST, row, np.full(2000, CHEST[row]))[: len(CHEST)] + NOISE)
    start_s = row / RATE_HZ
    assert states(events, 20, start_s) == states(events, start_s + 23, 99) == {"breathing"}
    assert {(e.state, e.inside) for e in at(events, np.arange(start_s + 6, start_s + 20))} == {
        ("hold", opens)
    }
    assert not any(event.ready_s for event in events if start_s + 1 < event.time_s < start_s + 20)


def test_a_belt_that_has_come_off_is_no_endless_hold():
    assert states(belt(np.where(TIME_S < 30, CHEST, -0.6) + NOISE), 75, 99) == {"learning"}


@pytest.mark.parametrize(("value", "state"), [(np.nan, "stale"), (np.inf, "clipped"), (-0.6, "flat")])
def test_a_fault_shuts_the_window_and_passes(value, state):
    events = belt(np.where((TIME_S > 40) & (TIME_S < 55), value, CHEST + NOISE))
    assert {(e.state, e.inside) for e in at(events, np.arange(46, 55))} == {(state, False)}
    assert states(events, 62, 99) == {"breathing"}


def test_shallow_breaths_after_deep_ones_are_followed():
    events = belt(np.where(TIME_S < 40, 1, 0.25) * CHEST + NOISE)
    assert states(events, 75, 99) == {"breathing"}
    assert CHEST[inside(events, 75)].max() < 0


def test_noise_or_a_heartbeat_alone_is_no_breathing():
    assert not any(event.usable for event in belt(NOISE) + pad(heartbeats(0) + NOISE))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("corner_hz", [0.3, 3.7])
def test_the_pads_baseline_has_the_right_phase_through_any_card_and_polarity(sign, corner_hz):
    x = signal.lfilter(*signal.butter(1, corner_hz, "high", fs=RATE_HZ), 2 * CHEST + heartbeats(0.15))
    events = pad(sign * x, corner_hz)
    assert (events[-1].origin, events[-1].guessed) == ("baseline", False)
    assert inside(events).sum() > 1500
    assert CHEST[inside(events)].max() < 0


@pytest.mark.parametrize("end", [np.argmin, np.argmax])
def test_a_hold_on_the_pad_is_seen_through_the_cards_drift_and_shuts_the_window(end):
    row = 5000 + end(CHEST[5000:5450])
    chest = np.insert(CHEST, row, np.full(2000, CHEST[row]))[: len(CHEST)]
    events = pad(signal.lfilter(*signal.butter(1, 0.3, "high", fs=RATE_HZ), 2 * chest + heartbeats(0)), 0.3)
    assert {(e.state, e.inside) for e in at(events, row / RATE_HZ + np.arange(7, 20))} == {("hold", False)}


def test_a_symmetric_breath_leaves_its_direction_a_guess():
    assert pad(2 * np.sin(1.5 * TIME_S) + heartbeats(0))[-1].guessed


def test_without_a_baseline_the_beats_sizes_serve():
    events = pad(signal.sosfilt(signal.butter(6, 1.5, "high", fs=RATE_HZ, output="sos"), heartbeats(0.15)))
    assert (events[-1].origin, events[-1].rate_bpm) == ("modulation", pytest.approx(14, abs=2))
    assert inside(events).sum() > 1000
    assert np.mean(CHEST[inside(events)] < 0) > 0.95


def test_real_breaths_are_found_and_placed(corpus):
    found, depths = 0, []
    for header in sorted((corpus / "ppg").glob("*.hea"))[::2]:
        stem = str(header.with_suffix(""))
        resp = read_signals(stem, channel_names=["resp"]).values[:, 0]
        marks_s, events = wfdb.read_annotations(stem, annotator="breath").sample / 125, belt(resp, 125)
        found += counts(events, marks_s, 15, 477)
        rows = np.arange(125, len(resp), 25)
        rows = rows[[event.inside for event in at(events, rows / 125)]]
        depths += [h for h in heights(smooth(resp, 125), 125, marks_s)[rows] if np.isfinite(h)]
    assert f1(found) >= 95
    assert np.mean(np.array(depths) < 0.3) >= 0.9
