"""Bytes through a pseudo-terminal. It has no modem lines, so tests/kernel checks those."""

import threading
import time

import pytest

from edge.errors import HardwareError
from edge.hardware.serial_line import CHECK_S, SerialLine
from edge.hardware.settings import LineSettings
from tests.engine.conftest import until
from tests.hardware.terminal import TriggerBox

PATIENCE_S = 10  # the machine may be loaded


@pytest.fixture
def box(tmp_path):
    box = TriggerBox(tmp_path)
    yield box
    box.unplug()


@pytest.fixture
def open_line(box):
    lines = []

    def make(polarity="high", sent=lambda _: None, late_s=PATIENCE_S, **keys):
        settings = LineSettings(backend="serial", **{"port": str(box.port)} | keys)
        lines.append(SerialLine(settings, polarity, late_s, False, sent))
        return lines[-1]

    yield make
    for line in lines:
        line.close()


def pulse(line, box):
    count = len(box.values)
    assert line.on(PATIENCE_S)
    line.off()
    until(lambda: len(box.values) == count + 2)


@pytest.mark.parametrize(("polarity", "idle", "active"), [("high", 0, 10), ("low", 10, 0)])
def test_a_pulse_is_a_value_and_a_zero_and_nothing_else_is_sent(box, open_line, polarity, idle, active):
    line = open_line(polarity, value=10)  # a newline, which a terminal could turn into two bytes
    until(lambda: box.values)
    line.off()
    pulse(line, box)
    time.sleep(2 * CHECK_S)
    assert box.values == [idle, active, idle]


def test_closing_ends_a_pulse(box, open_line):
    line = open_line()
    assert line.on(PATIENCE_S)
    line.close()
    assert until(lambda: box.values[2:]) == [0]


def test_a_change_of_polarity_moves_the_resting_level(box, open_line):
    line = open_line()
    line.set_polarity("low")
    until(lambda: box.values == [0, 1])
    pulse(line, box)
    assert box.values == [0, 1, 0, 1]


def test_an_unplugged_box_is_noticed_without_a_pulse_and_comes_back_idle(box, open_line):
    line = open_line()
    until(lambda: box.values)
    box.unplug()
    until(lambda: "is not there" in line.problem)
    assert not line.on(PATIENCE_S)
    box.plug_in()
    until(lambda: not line.problem and box.values == [0, 0])
    pulse(line, box)


def test_a_blocked_port_never_sends_its_pulse_late(box, open_line):
    line = open_line()
    until(lambda: box.values)
    box.block(True)
    line.on(PATIENCE_S)
    line.off()
    until(lambda: "takes no output" in line.problem)
    assert not line.on(PATIENCE_S)
    box.block(False)
    until(lambda: not line.problem and box.values == [0, 0])
    pulse(line, box)


def test_a_driver_that_holds_its_caller_holds_only_the_thread(box, open_line):
    free = threading.Event()
    line = open_line(sent=lambda level: level and free.wait(), late_s=0.05)
    assert line.on(PATIENCE_S)
    line.off()
    until(lambda: "takes no output" in line.problem)
    assert not line.on(PATIENCE_S)
    free.set()
    until(lambda: not line.problem and box.values == [0, 1, 0])


def test_a_pulse_that_the_thread_does_not_take_up_in_time_is_withdrawn(box, open_line):
    line, held, free = open_line(), threading.Event(), threading.Event()
    line._port.reset_input_buffer = lambda: held.set() or free.wait()
    held.wait()
    assert not line.on(0.01)
    free.set()
    time.sleep(2 * CHECK_S)
    assert box.values == [0]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"port": "/nowhere"}, "is not there"),
        ({"port": __file__}, "no serial port"),
        ({"signal": "rts"}, "no RTS"),
    ],
)
def test_a_port_that_cannot_serve_is_refused(open_line, keys, said):
    with pytest.raises(HardwareError, match=said):
        open_line(**keys)


def test_a_second_engine_is_refused(open_line):
    open_line()
    with pytest.raises(HardwareError, match="in use"):
        open_line()
