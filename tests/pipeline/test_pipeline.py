import gc
import math
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.channels import Stream
from edge.detect.settings import DetectSettings
from edge.errors import SettingsError
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.hardware.settings import VirtualSettings
from edge.pipeline import Pipeline
from edge.sim.world import World
from tests.benchmarks.gating import FAILOVER_DELAY_MS, cut_off, records, switch_of

SECONDS = 26
STREAMS = [
    Stream(("pad", "pad_ref"), 500),
    Stream(("ecg",), 250),
    Stream(("ppg",), 125),
    Stream(("resp",), 50),
]
GATE = GateSettings(armed=True, source="auto", delay_ms=450, mode="end-expiration")
WORLD = World(VirtualSettings(breath_rate_bpm=20))


@cache
def samples():
    found = {s.name: WORLD.feed(s.channels, s.rate_hz).read(round(SECONDS * s.rate_hz)) for s in STREAMS}
    found["ecg"][20 * 250 :] = np.nan
    return found


def between(start_s, stop_s, cut=math.ceil):
    return {s.name: samples()[s.name][cut(start_s * s.rate_hz) : cut(stop_s * s.rate_hz)] for s in STREAMS}


def pipeline(gate=GATE, streams=STREAMS):
    return Pipeline(streams, gate, DetectSettings())


@cache
def whole():
    box = pipeline()
    return box, box.run(samples())


def triggers(events):
    return [event for event in events if isinstance(event, Trigger)]


def test_pulses_follow_the_heart_inside_the_breath_across_a_failover():
    box, events = whole()
    sent = [trigger for trigger in triggers(events) if not trigger.reason]
    assert sent[0].source == "ecg" != sent[-1].source
    r_s = WORLD.beats(0, SECONDS)
    assert all(np.abs(r_s + 0.45 - trigger.pulse_s).min() < 0.025 for trigger in sent)
    assert box.status().breath_rate_bpm == pytest.approx(20, abs=3)
    assert "failover" in box.met
    trace = box.traces["breath"]
    assert trace.channels == ("breath", "breath_window")
    rows = [math.floor((trigger.pulse_s - trace.start_s) * trace.rate_hz) for trigger in sent]
    height, window = trace.ring.read(0)[rows].T
    assert window.all()
    assert height.max() < 0.3


@settings(max_examples=4)
@given(st.lists(st.floats(0, SECONDS), min_size=20, max_size=200), st.sampled_from([math.ceil, math.floor]))
def test_any_slicing_gives_the_same(cuts_s, cut):
    box = pipeline()
    slices = pairwise([0, *sorted(cuts_s), SECONDS])
    assert [event for a, b in slices for event in box.run(between(a, b, cut))] == whole()[1]
    assert box.status() == whole()[0].status()


def test_rows_that_come_singly_and_10_ms_apart_give_the_same_beats_and_leave_no_garbage():
    box, rows = pipeline(), {name: block.tolist() for name, block in samples().items()}
    lateness_s = {"pad": 0, "ecg": 0.01, "ppg": 0.004, "resp": 0}
    arrivals = sorted(
        (n / s.rate_hz + lateness_s[s.name], s.name, n) for s in STREAMS for n in range(len(rows[s.name]))
    )
    found = []
    gc.collect()
    gc.disable()
    try:
        for now_s, name, n in arrivals:
            for trigger in box.gate.release_before(now_s):
                found.append(trigger)
                box.status()
            box.feed({name: [rows[name][n]]})
        assert gc.collect() == 0
    finally:
        gc.enable()
    assert found == triggers(whole()[1])


def test_respiratory_mode_needs_no_heartbeat():
    box = pipeline(GateSettings(armed=True, mode="respiratory", delay_ms=100), STREAMS[3:])
    sent = box.run({"resp": samples()["resp"]})
    assert {(trigger.source, trigger.reason) for trigger in sent} == {("breath", "")}
    assert np.diff([trigger.pulse_s for trigger in sent]) == pytest.approx(3, abs=0.4)
    assert box.status().pulses == len(sent) >= 4


@pytest.mark.parametrize(
    ("changes", "words"), [({"source": "ppg"}, "one of ecg"), ({"mode": "respiratory"}, "resp")]
)
def test_settings_without_their_channel_are_refused_and_change_nothing(changes, words):
    box = pipeline(GateSettings(armed=True, source="ecg"), STREAMS[1:2])
    with pytest.raises(SettingsError, match=words):
        box.configure(GateSettings(**{"source": "ecg"} | changes), DetectSettings())
    assert not triggers(box.run({"ecg": between(0, 15)["ecg"]}))[-1].reason


def test_a_new_patient_starts_from_nothing():
    box = pipeline()
    box.run(between(0, 15))
    box.new_patient()
    assert box.status() == pipeline().status()
    assert box.gate.next_due_s == math.inf
    assert box.traces["pad_clean"].start_s == 15


def test_another_detector_ends_its_own_sources_offset_and_no_other():
    box = pipeline(gate := GateSettings(source="ppg", delay_from="r", ppg_offset_ms=350, pad_offset_ms=250))
    box.run(between(0, 15))
    box.configure(gate, DetectSettings(pad="martinek"))
    assert box.gate.phase.void == {"pad"}
    assert [box.gate.health[name].state for name in ("pad", "ecg", "ppg")] == ["learning", "locked", "locked"]


def test_a_real_pad_takes_over_from_an_ecg_that_is_cut_off(corpus):
    signals, rate_hz, marks = next(records(corpus, "pad-bed", [("pad",), ("ecg",)]))
    rows = 75 * rate_hz
    gate = GateSettings(armed=True, source="auto", delay_ms=FAILOVER_DELAY_MS)
    box = pipeline(gate, [Stream(group, rate_hz) for group in signals])
    events = box.run(
        {"pad": signals["pad",][:rows], "ecg": cut_off(signals["ecg",][:rows], 50 * rate_hz, "zero")}
    )
    pulses_s = np.array([trigger.pulse_s for trigger in triggers(events) if not trigger.reason])
    lost, extra, step_ms = switch_of(pulses_s, marks.sample / rate_hz, 50)
    assert (lost <= 2, extra, step_ms < 15) == (True, 0, True)
