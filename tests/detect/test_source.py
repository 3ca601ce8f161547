"""What a source says about its inputs, and how it fares with a second channel. All is simulated."""

import numpy as np
import pytest

from edge.channels import Stream
from edge.detect.events import Beat
from edge.detect.settings import DetectSettings
from edge.detect.source import Source
from edge.hardware.settings import VirtualSettings
from edge.sim.world import World
from tests.detect.feeding import LOCK_S, errors, health, hiss, patient, pulses, run, states

STEREO = ("pad", "pad_ref")


def seen(channels, seconds, rate_hz, **virtual):
    world = World(VirtualSettings(**virtual))
    return world.feed(channels, rate_hz).read(seconds * rate_hz), world.beats(0, seconds)


@pytest.mark.parametrize("rate_hz", [125, 8000])
@pytest.mark.parametrize(
    ("value", "state"),
    [(np.nan, "stale"), (np.inf, "clipped"), (-np.inf, "clipped"), (9.0, "clipped"), (0.0, "flat")],
)
def test_a_fault_is_named_at_once(value, state, rate_hz):
    time_s, x, _ = patient("ppg", 14, rate_hz=rate_hz)
    x += 2
    x[(time_s > 8) & (time_s < 11)] = value
    events = run("ppg", x, rate_hz)
    assert states(events, 5, 8) == states(events, 11.7, 14) == {"locked"}
    assert states(events, 8.1, 11) == {state}
    assert {report.quality for report in health(events, 8.1, 11)} == {0.0}


@pytest.mark.parametrize("rate_hz", [250, 8000])
def test_single_lost_samples_are_bridged(rate_hz):
    _, x, beats_s = patient("ecg", 16, rate_hz=rate_hz)
    x[rate_hz :: rate_hz // 3] = np.nan
    assert errors("ecg", beats_s, pulses(run("ecg", x, rate_hz)), LOCK_S, 15.5) == ([], [])


def test_r_tips_at_the_converter_s_rail_lose_no_beat():
    _, x, beats_s = patient("ecg", 20, rate_hz=500)
    x[x > 0.8] = np.inf
    assert errors("ecg", beats_s, pulses(run("ecg", x, 500)), LOCK_S, 19.5) == ([], [])


def test_a_coarse_converter_is_not_taken_for_clipping():
    x = np.round(10 * patient("ppg", 20)[1])
    assert states(run("ppg", x), LOCK_S, 20) == {"locked"}


@pytest.mark.parametrize("value", [np.nan, np.inf, 3.3, 0.0])
@pytest.mark.parametrize("channels", [("ecg", "ecg2"), STEREO])
def test_a_dead_second_channel_is_noted_and_does_not_stop_the_source(channels, value):
    rows, beats_s = seen(channels, 24, 250, scanner=False, field_t=0.0)
    rows[13 * 250 : 18 * 250, 1] = value
    events = run(channels, rows)
    missed, false = errors(channels[0], beats_s, pulses(events), LOCK_S, 23.5)
    assert ([t for t in missed if not 13 < t < 13.15], false) == ([], [])  # a jump is noise until it is named
    assert all(report.note.startswith(channels[1]) for report in health(events, 13.5, 18))
    assert {report.note for report in health(events, 0, 13) + health(events, 19, 24)} == {""}


@pytest.mark.parametrize(
    ("channels", "canceller", "cause"), [(("pad",), "kalman", "mono"), (STEREO, "off", "off")]
)
def test_a_pad_without_cancelling_works_and_says_so(channels, canceller, cause):
    rows, beats_s = seen(channels, 15, 250, scanner=False)
    events = run(channels, rows, canceller=canceller)
    assert errors("pad", beats_s, pulses(events), LOCK_S, 14.5) == ([], [])
    for report in health(events, 0, 15):
        assert cause in report.note and "not cancelled" in report.note and report.attenuation_db is None


def test_the_pad_triggers_through_steady_and_gated_sequences():
    rows, beats_s = seen(STEREO, 50, 500)  # sequences start at 12 s and 32 s
    events = run(STEREO, rows, 500)
    missed, false = errors("pad", beats_s, pulses(events), LOCK_S, 49.5)
    assert false == [] and len(missed) <= 2
    assert "noisy" in states(events, 12, 13)
    assert abs(health(events, 11, 12)[0].attenuation_db) < 1 < 6 < health(events, 20, 21)[0].attenuation_db


def test_the_box_does_not_trigger_on_its_own_echo():
    """The heart stops while bursts go on coming at its pace, as if each pulse had started the next."""
    time_s, heart, _ = patient("pad", 36, rate_hz=500, pauses=[(24, 20)])
    bursts = 3 * np.roll(patient("pad", 36, rate_hz=500, noise=0)[1], 150) * (time_s > 12)
    reference = bursts + 0.002 * np.random.default_rng(1).standard_normal(len(time_s))
    found = pulses(run(STEREO, np.column_stack((heart + 1.5 * np.roll(bursts, 2), reference)), 500))
    assert ((found > 16) & (found < 24)).sum() >= 9
    assert found[found > 24.5].tolist() == []


def test_times_count_from_the_first_row_and_include_the_latency():
    x = patient("ppg", 8)[1][:, None]
    late = Source(Stream(("ppg",), 125.0, latency_s=0.003), DetectSettings(), start_row=1250).push(x)
    assert pulses(late) == pytest.approx(pulses(run("ppg", x)) + 10.003)
    assert any(isinstance(event, Beat) for event in late)


def test_a_reference_that_is_a_copy_of_the_pad_is_not_used():
    _, x, beats_s = patient("pad", 15)
    events = run(STEREO, np.column_stack((x, x)))
    assert errors("pad", beats_s, pulses(events), LOCK_S, 14.5) == ([], [])
    assert all("copy of the pad" in report.note for report in health(events, 1, 15))


def test_sequences_may_burst_out_of_a_perfectly_silent_reference():
    time_s, heart, beats_s = patient("pad", 32)
    noise = np.convolve(hiss(len(heart), 4), np.hanning(8), "same") * (time_s % 8 > 4) * (time_s > 12)
    found = pulses(run(STEREO, np.column_stack((heart + 1.5 * np.roll(noise, 1), noise))))
    missed, false = errors("pad", beats_s, found, LOCK_S, 31.5)
    assert false == [] and len(missed) <= 2
