"""Adafruit's own driver, on a chip modelled by its registers."""

import math
import os

import numpy as np
import pytest

from edge.channels import Stream
from edge.detect.events import Health
from edge.detect.settings import DetectSettings
from edge.detect.source import Source
from edge.errors import HardwareError
from edge.hardware import ads1x15
from edge.hardware.adc import AdcReader
from edge.hardware.ads1x15 import Chip
from edge.hardware.settings import AdcSettings, Fault, VirtualSettings
from edge.sim.devices.ads1x15 import VirtualAds
from edge.sim.devices.board import VirtualBoard
from edge.sim.devices.wire import Wire
from tests.hardware.simulated import SimulatedClock


def sawtooth(start_s, stop_s):
    """1 V a second, so that a value tells its time."""
    return 1 + (start_s + stop_s) / 2 % 2


class Rows(dict):
    """An outlet that wants every row at once."""

    wanted_s = urgent_s = 0.0
    put = dict.__setitem__

    def __init__(self, rate_hz):
        self.rate_hz = rate_hz

    def flush(self, _):
        pass


class Rig:
    def __init__(self, inputs, signals, drift=0.0, ready=True, faults=(), bus_hz=None, virtual=None, **keys):
        self.clock, self.settings, self.steps_s = SimulatedClock(), AdcSettings(inputs, **keys), []
        self.bus = VirtualAds(self.settings.chip, 0x48, signals, self.clock, drift, faults, bus_hz)
        if virtual:
            self.bus = VirtualBoard(virtual, self.clock, Wire.create()).chip(self.settings)
        self.rows = {name: Rows(self.settings.grid_rate_hz) for name in inputs}
        chip = Chip(self.bus, self.settings, self.clock)
        self.reader = AdcReader(chip, self.settings, self.clock, self.bus if ready else None, self.rows)

    def run(self, until_s):
        while self.clock.now() < until_s:
            self.clock.sleep_until(self.reader.wake_s)
            self.steps_s.append(self.clock.now())
            self.reader.step(self.clock.now())

    def values(self, name):
        rows = self.rows[name]
        return np.array(list(rows)) / self.settings.grid_rate_hz, np.array(list(rows.values()))[:, 0]


@pytest.mark.parametrize("drift", [-0.1, 0.1])
@pytest.mark.parametrize("way", ["ready", "polled", "multiplexed"])
def test_samples_keep_their_time_for_an_hour_through_losses(way, drift):
    inputs = {"ecg": "A2"} | ({"ppg": "A3"} if way == "multiplexed" else {})
    rig = Rig(inputs, {"A2": sawtooth}, drift, ready=way == "ready")
    for start_s in range(0, 3601, 200):
        rig.clock.sleep_until(start_s + 0.1)
        rig.run(start_s + 0.6)
    times_s, volts = rig.values("ecg")
    stated_delay_s = 0.5 / 860
    assert times_s[-1] > 3600
    assert len(times_s) == pytest.approx(19 * 0.5 * rig.settings.grid_rate_hz, rel=0.03)
    assert abs(volts - 1 - (times_s - stated_delay_s) % 2).max() < (0.00025 if way == "ready" else 0.001)


@pytest.mark.parametrize(("chip", "rate_hz"), [("ads1115", 860), ("ads1015", 1600)])
@pytest.mark.parametrize("pins", ["A0", "A3", "A2-A3"])
def test_continuous_mode_reads_the_chosen_input_and_never_the_config(chip, rate_hz, pins):
    signals = {"A0-A1": lambda *_: 2.0, pins: lambda *_: 0.75}
    rig = Rig({"ecg": pins}, signals, chip=chip, rate_hz=rate_hz, range_mv=1024)
    rig.run(1.2)  # past two checks of the config register
    assert np.allclose(rig.values("ecg")[1], 0.75, atol=1e-3)


@pytest.mark.parametrize(
    ("count", "chip", "rate_hz", "grid_hz"),
    [(2, "ads1115", 860, 250), (4, "ads1115", 860, 125), (2, "ads1015", 3300, 500)],
)
def test_a_multiplexed_chip_keeps_its_inputs_apart_at_its_true_rate(count, chip, rate_hz, grid_hz):
    inputs = {name: f"A{n}" for n, name in enumerate(["ecg", "ecg2", "ppg", "resp"][:count])}
    signals = {f"A{n}": lambda *_, n=n: 0.5 + n / 2 for n in range(4)}
    rig = Rig(inputs, signals, -0.1, chip=chip, rate_hz=rate_hz)
    rig.run(1)
    for n, name in enumerate(inputs):
        volts = rig.values(name)[1]
        assert len(volts) == pytest.approx(grid_hz, abs=3)
        assert np.allclose(volts, 0.5 + n / 2, atol=3e-3)


@pytest.mark.parametrize("ready", [True, False])
def test_the_zeros_of_a_chip_that_reset_are_never_passed_on(ready):
    rig = Rig({"ecg": "A0"}, {"A0": lambda *_: 1.65}, ready=ready, faults=[Fault("chip-reset", 0.2)])
    with pytest.raises(HardwareError, match="reset itself"):
        rig.run(0.3)
    assert np.allclose(rig.values("ecg")[1], 1.65, atol=1e-3)


def test_a_true_zero_and_the_rail_are_told_apart():
    rig = Rig({"ecg": "A0-A1"}, {"A0-A1": lambda start_s, _: 0.0 if start_s < 0.1 else -9.0})
    rig.run(0.2)
    assert set(rig.values("ecg")[1]) == {0.0, -math.inf}


@pytest.mark.parametrize(("gain", "state"), [(1, "locked"), (15, "clipped")])
def test_a_ppg_that_saturates_at_the_supply_under_the_chips_noise_is_clipped(gain, state):
    rig = Rig({"ppg": "A0"}, {}, virtual=VirtualSettings(adc_gain=gain))
    rig.run(12)
    events = Source(Stream(("ppg",), 250), DetectSettings()).push(rig.values("ppg")[1][:, None])
    assert {it.state for it in events if isinstance(it, Health) and it.time_s > 10} == {state}


def test_a_logic_signal_is_not_clipped_until_it_sticks_and_nor_is_a_higher_supply():
    rig = Rig({"aux": "A0"}, {"A0": lambda start_s, _: 3.3 * (start_s % 0.2 > 0.1 or start_s > 1) + 1e-3})
    rig.run(4)
    times_s, volts = rig.values("aux")
    assert np.isfinite(volts[(times_s > 0.11) & (times_s < 3)]).all()
    assert np.isposinf(volts[times_s > 3.5]).all()
    rig = Rig({"aux": "A0"}, {"A0": lambda start_s, _: 3 + math.sin(20 * start_s)}, range_mv=6144)
    rig.run(1)
    assert np.isfinite(rig.values("aux")[1][50:]).all()


@pytest.mark.parametrize(("bus_hz", "short"), [(400e3, False), (100e3, True)])
def test_a_bus_too_slow_for_a_multiplexed_chip_is_a_problem(bus_hz, short):
    rig = Rig({"ecg": "A0", "ecg2": "A1"}, {"A0": sawtooth, "A1": sawtooth}, bus_hz=bus_hz)
    rig.run(3)
    assert ("125 samples a second of the 250 needed; put core_freq_min" in rig.reader.problem) == short
    assert bool(rig.reader.problem) == short


def test_a_read_that_comes_after_the_next_conversion_is_not_given_the_old_time():
    rig = Rig({"ecg": "A0"}, {"A0": sawtooth})
    rig.clock.oversleep = {0.1 + n / 50: 0.0011 + n * 5e-5 for n in range(20)}
    rig.run(0.6)
    times_s, volts = rig.values("ecg")
    assert abs(volts - 1 - (times_s - 0.5 / 860)).max() < 0.00025


def test_a_ready_wire_that_is_missing_falls_back_to_polling():
    rig = Rig({"ecg": "A0"}, {"A0": lambda *_: 1.0})
    rig.bus.newest = lambda: None
    rig.run(1)
    assert rig.reader.ready is None
    assert len(rig.rows["ecg"]) > 450


@pytest.mark.parametrize("inputs", [{"ecg": "A0"}, {"ppg": "A0", "resp": "A1"}])
def test_a_conversion_that_never_ends_is_an_error_and_no_hang(inputs):
    with pytest.raises(HardwareError, match="never finishes"):
        Rig(inputs, {}, drift=-0.999).run(1)


@pytest.mark.parametrize("drift", [-0.1, 0.0, 0.1])
@pytest.mark.parametrize(("chip", "rate_hz"), [("ads1115", 860), ("ads1015", 3300)])
def test_a_fast_chip_wakes_once_a_row_and_within_a_conversion_of_it(chip, rate_hz, drift):
    rig = Rig({"ecg": "A0"}, {"A0": sawtooth}, drift, chip=chip, rate_hz=rate_hz)
    rig.run(2)
    steps_s = np.array([it for it in rig.steps_s if it > 1])
    assert len(steps_s) == pytest.approx(500, abs=15)
    assert (steps_s % 0.002).max() < 1 / (rate_hz * (1 + drift)) + 1e-4


@pytest.mark.parametrize("inputs", [{"ppg": "A0"}, {"ppg": "A0", "resp": "A1"}])
def test_a_slow_wave_that_no_pulse_waits_for_is_read_later_and_as_often(inputs):
    rig = Rig(inputs, {"A0": sawtooth}, ready=False)
    for rows in rig.rows.values():
        rows.urgent_s = math.inf
    rig.run(1)
    assert rig.reader.wake_s > rig.reader.due_s + 0.001
    assert len(rig.steps_s) == pytest.approx(250 if len(inputs) == 1 else 3 * 125, abs=5)
    times_s, volts = rig.values("ppg")
    assert abs(volts - 1 - (times_s - 0.5 / 860)).max() < 0.001


def test_a_missing_chip_or_bus_says_what_to_check(tmp_path):
    with pytest.raises(HardwareError, match=r"ADS1115 at 0x4a on I2C bus 1; check its power"):
        Rig({"ecg": "A0"}, {}, address=0x4A)
    with pytest.raises(HardwareError, match="dtparam=i2c_arm=on"):
        ads1x15.LinuxBus(1, tmp_path)


def test_the_linux_bus_selects_the_chip_and_then_writes_and_reads(tmp_path, monkeypatch):
    (tmp_path / "dev").mkdir()
    os.mkfifo(tmp_path / "dev/i2c-3")  # it gives back what was written
    calls, answer = [], bytearray(3)
    monkeypatch.setattr(ads1x15.fcntl, "ioctl", lambda _, *words: calls.append(words))
    bus = ads1x15.LinuxBus(3, tmp_path)
    bus.writeto_then_readfrom(0x49, b"abcd", answer, out_start=1, out_end=3, in_end=2)
    bus.close()
    assert (calls, answer) == ([(0x0703, 0x49)], b"bc\0")
