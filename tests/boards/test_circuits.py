"""The levels, corners and times that boards/circuits.md states, at the ends of the parts' tolerances."""

from itertools import product

import numpy as np
import pytest
from pytest import approx

from edge.hardware.cards import LEAST_GAIN_DB
from tests.boards.spice import simulate

TRIO_LOW_V, TRIO_HIGH_V = 0.8, 2.0
# Full scale at the socket. The Audio Injector Stereo halves its input, and its mixer makes up for that.
LINE_PEAK_V, INJECTOR_PEAK_V = 1.8, 2 * 2**0.5 / 10 ** (LEAST_GAIN_DB["audioinjector"] / 20)
CORNERS = {
    "typical": {},
    "weak and early": {
        **{"pi_v": 3.135, "out_v": 4.5, "gate_ohms": 100, "led_v": 1.5, "load_ohms": 470},
        **{"rise": 0.75, "fall": 0.5, "leak_a": 1e-7, "scale": {"R2": 0.99, "C1": 0.9, "R4": 1.01}},
    },
    "strong and late": {
        **{"pi_v": 3.465, "out_v": 6, "gate_ohms": 25, "led_v": 1.0, "load_ohms": 1e6},
        **{"rise": 0.35, "fall": 0.15, "leak_a": -1e-7, "scale": {"R2": 1.01, "C1": 1.1, "R4": 0.99}},
    },
    "weak fibre": {"pi_v": 3.135, "out_v": 4.75, "gate_ohms": 100, "led_v": 2, "on_ma": 2, "lag_s": 2e-5},
}
at_corners = pytest.mark.parametrize("corner", CORNERS.values(), ids=CORNERS)
both_polarities = pytest.mark.parametrize("low", [0, 1], ids=["high", "low"])


def pulses_ms(time_s, active):
    """A row of start and end a pulse. The line has to begin and end at rest."""
    assert not active[0] and not active[-1]
    return 1e3 * time_s[1:][active[1:] != active[:-1]].reshape(-1, 2)


def scanner_sees_ms(low, **parameters):
    """Whatever is no valid resting level counts as a pulse."""
    time_s, _, out_v, *_ = simulate("trigger", "tran", low=low, **parameters)
    return pulses_ms(time_s, out_v < TRIO_HIGH_V if low else out_v > TRIO_LOW_V)


@at_corners
@both_polarities
def test_pulses_reach_the_scanner_on_time_and_at_its_levels(corner, low):
    time_s, _, out_v, *_ = simulate("trigger", "tran", low=low, **corner)
    sent_ms = np.array([[10, 30], [40, 60]])
    for active in (out_v > TRIO_LOW_V, out_v > TRIO_HIGH_V):
        assert pulses_ms(time_s, active ^ bool(low)) == approx(sent_ms, abs=0.1)
    assert out_v.min() < 0.1 and 2.5 < out_v.max() < 6.1


@at_corners
@both_polarities
def test_a_floating_pin_leaves_the_output_at_rest(corner, low):
    _, gpio_v, out_v, *_ = simulate("trigger", "tran", low=low, pin_ohms=1e9, **corner)
    assert gpio_v.max() < 0.1  # or the limiter would hide a pull-up
    assert out_v.min() > TRIO_HIGH_V if low else out_v.max() < TRIO_LOW_V


@at_corners
@both_polarities
def test_a_hung_pin_gives_one_short_pulse_and_the_next_is_whole(corner, low):
    hung, after = scanner_sees_ms(low, first_s=2, second_s=0.1, **corner)
    assert hung[0] == approx(10, abs=0.1)
    assert 100 < hung[1] - hung[0] < 500
    assert after == approx([2020, 2120], abs=0.1)


def test_the_usual_limit():
    hung, _ = scanner_sees_ms(0, first_s=1)
    assert hung[1] - hung[0] == approx(220, abs=5)


@at_corners
def test_the_led_current_suits_the_link_and_the_gate(corner):
    anode_v = simulate("trigger", "tran", **corner)[4]
    assert 2.2 < 1e3 * np.ptp(anode_v) / 390 < 6.5


def test_the_output_holds_a_ttl_input_low():
    out_v = simulate("trigger", "tran", gate_ohms=100, load_ohms=1e6, load_a=1.6e-3)[2]
    assert out_v[0] < 0.6


def test_a_shorted_cable_draws_under_25_ma():
    jumper_v = simulate("trigger", "tran", out_v=6, gate_ohms=25, load_ohms=0.01)[3]
    assert 0.02 < jumper_v.max() / 220 < 0.025


@pytest.mark.parametrize("width_us", [10, 50])
@pytest.mark.parametrize(("ttl_v", "led_v", "pi_v"), [(2.4, 1.5, 3.135), (5.25, 1.0, 3.465)])
def test_a_sync_pulse_gives_one_rising_edge(width_us, ttl_v, led_v, pi_v):
    time_s, gpio_v = simulate("sync", "tran", width_s=width_us / 1e6, ttl_v=ttl_v, led_v=led_v, pi_v=pi_v)
    ((start_ms, end_ms),) = pulses_ms(time_s, gpio_v > pi_v / 2)
    assert 0.020 < start_ms < 0.026 and end_ms - start_ms > 0.005
    assert gpio_v[0] < 0.1 and gpio_v.max() == approx(pi_v, abs=0.1)


def test_a_bipolar_signal_is_centred():
    in_v, _, adc_v, _ = simulate("adc-input", "dc")
    assert np.interp([-5, 0, 5], in_v, adc_v) == approx([0.15, 1.65, 3.15], abs=0.02)


@pytest.mark.parametrize(("pi_v", "series", "up"), [*product([3.135, 3.465], [0.99, 1.01], [0.99, 1.01])])
def test_a_bipolar_signal_stays_between_the_rails(pi_v, series, up):
    scale = {"R13": series, "R14": up, "R15": 2 - up}
    in_v, _, adc_v, before_v = simulate("adc-input", "dc", scale, pi_v=pi_v)
    lowest_v, highest_v = np.interp([-5, 5], in_v, adc_v)
    assert lowest_v > 0.02 and highest_v < pi_v - 0.02
    assert np.abs(before_v - adc_v).max() / 10e3 < 0.3e-3  # into the protection diodes, at ±15 V


@pytest.mark.parametrize("source_ohms", [1, 100])
@pytest.mark.parametrize("by", [0.9, 1, 1.1])
def test_the_adc_filters(source_ohms, by):
    scale = dict.fromkeys(["C11", "C12", "C13", "C14"], by)
    hz, *columns = simulate("adc-input", "ac", scale, source_ohms=source_ohms)
    for gain, phase in (columns[:2], columns[2:]):
        db = 20 * np.log10(gain / gain[0])
        assert 80 < np.interp(3, -db, hz) < 115
        assert np.interp(1000, hz, db) < -26
        assert 1.7 < -np.interp(10, hz, phase) / (2 * np.pi * 10) * 1e3 < 2.5


@pytest.mark.parametrize(("supply_v", "by", "card_ohms"), [(9, 1, 20e3), (8.55, 0.8, 10e3), (9.45, 1.2, 1e5)])
def test_the_preamplifier_passes_half_a_hertz(supply_v, by, card_ohms):
    scale = dict.fromkeys(["C21", "C22", "C23"], by)
    hz, gain, phase = simulate("preamp", "ac", scale, supply_v=supply_v, card_ohms=card_ohms)
    middle = np.interp(10, hz, gain)
    db = 20 * np.log10(gain / middle)
    assert middle == approx(2.4e-3, rel=0.02 if by == 1 else 0.12)
    assert np.interp(0.5, hz, db) > -0.3 and np.interp(0.25, hz, db) > -1.1
    assert hz[db > -3][[0, -1]] == approx([0.11 / by, 265 / by], rel=0.1)
    assert -np.interp(20, hz, phase) / (2 * np.pi * 20) < 0.7e-3


@pytest.mark.parametrize(("supply_v", "offset_v"), [*product([8.55, 9.45], [-1e-3, 1e-3])])
def test_the_patients_weight_does_not_change_the_gain(supply_v, offset_v):
    empty, loaded = (
        np.ptp(simulate("preamp", "tran", supply_v=supply_v, offset_v=offset_v, static_pa=static_pa)[1])
        for static_pa in (0, 10_000)
    )
    assert loaded == approx(empty, rel=0.01) and empty == approx(200 * 2.4e-3, rel=0.1)


@pytest.mark.parametrize(("supply_v", "card_ohms"), [(8.55, 5e3), (9.45, 1e5)])
def test_the_card_clips_before_the_preamplifier(supply_v, card_ohms):
    """The engine can only see the card's clipping."""
    out_v = simulate("preamp", "tran", supply_v=supply_v, card_ohms=card_ohms, swing_pa=2000)[1]
    for peak_v in (out_v.max(), -out_v.min()):
        assert 1.05 * max(LINE_PEAK_V, INJECTOR_PEAK_V) < peak_v < 2.9
