"""The laptop's set-up under the service: QEMU's FT232 adapter, Linux's driver, and its log of the USB."""

import re
from typing import NamedTuple

import numpy as np
import pytest

from tests.kernel.boards import LEARNING_S, marks_s

PROFILE = "/opt/padgate/lib/python3*/site-packages/edge/data/boards/laptop.toml"
BITS = {"dtr": 1, "rts": 2}  # in FTDI's request 1, whose upper byte says which lines it sets


class Change(NamedTuple):
    time_s: float
    level: int


class Adapter:
    def __init__(self, guest):
        self.guest, self.plugged = guest, False
        guest.run("modprobe usbmon; cat /sys/kernel/debug/usb/usbmon/0u >/run/usb 2>&1 & sleep 0.1")

    def plug_in(self):
        self.guest.monitor("device_add usb-serial,id=ft232,chardev=adapter,always-plugged=on")
        self.plugged = True
        self.guest.wait_for("test -w /dev/ttyUSB0 && udevadm settle")

    def unplug(self):
        if self.plugged:
            self.guest.monitor("device_del ft232")
            self.plugged = False
            self.guest.wait_for("! test -e /dev/ttyUSB0")

    def start(self, signal, polarity):
        edits = f's/^signal = "byte"/signal = "{signal}"/; s/^polarity = "high"/polarity = "{polarity}"/'
        self.guest.run(f"sed '{edits}' {PROFILE} >/etc/padgate/board.toml; systemctl restart padgate")

    def changes(self, signal):
        """Each byte that the driver sent, or each change of a modem line, which starts out dropped."""
        log, found = self.guest.read("sleep 0.1; cat /run/usb"), []
        if signal == "byte":
            return [Change(int(us) / 1e6, int(it, 16)) for us, it in re.findall(r"(\d+) S Bo.* = (\w+)", log)]
        for us, word in re.findall(r"(\d+) S Co:\S+ s 40 01 (\w+)", log):
            sets, level = (bool(part & BITS[signal]) for part in divmod(int(word, 16), 256))
            if sets and level != (found[-1].level if found else 0):
                found.append(Change(int(us) / 1e6, int(level)))
        return found


@pytest.fixture
def adapter(pi4):
    adapter = Adapter(pi4)
    adapter.plug_in()
    yield adapter
    adapter.unplug()  # QEMU cannot go back to a snapshot with it


def test_an_ecg_on_the_card_gives_a_byte_for_each_beat(adapter, corpus):
    guest = adapter.guest
    adapter.start("byte", "high")
    assert "ok    port" in guest.run("padgate doctor --no-load", user="pi").stdout
    zero_s = guest.play("ecg-for-card", "pisnd")
    guest.ask("new_patient")
    guest.set(armed=True)
    guest.sleep_until(zero_s + LEARNING_S + 6)
    times_s, values = np.transpose(adapter.changes("byte"))
    assert list(values) == [0, 1] * (len(values) // 2) + [0] * (len(values) % 2)
    rises_s, falls_s, beats_s = times_s[1:-1:2] - zero_s, times_s[2::2] - zero_s, marks_s("ecg")
    beats_s = beats_s[(beats_s > LEARNING_S) & (beats_s < LEARNING_S + 5.5)]
    lags_ms = 1e3 * (rises_s[np.searchsorted(rises_s, beats_s - 0.05)] - beats_s)
    print(f"\nthe bytes left {np.round(lags_ms, 1)} ms after R")
    assert len(beats_s) > 3 and -10 < lags_ms.min() < lags_ms.max() < 30 and np.ptp(lags_ms) < 6
    assert falls_s - rises_s == pytest.approx(0.02, abs=1e-3)


@pytest.mark.parametrize(("signal", "polarity"), [("rts", "high"), ("dtr", "low")])
def test_a_modem_line_pulses_and_rests_through_a_restart_and_a_kill(adapter, signal, polarity):
    guest, active = adapter.guest, int(polarity == "high")
    adapter.start(signal, polarity)
    opening = adapter.changes(signal)
    assert [it.level for it in opening] == ([1, 0] if active else [1])
    print(f"\n{signal} came to rest {1e3 * (opening[-1].time_s - opening[0].time_s):.2f} ms after opening")
    for _ in range(2):
        guest.ask("test_pulses", count=2, interval_ms=100)
        guest.run("sleep 0.5; systemctl restart padgate")
        guest.run("kill -KILL $(systemctl show --value -p MainPID padgate); sleep 1; systemctl start padgate")
    times_s, levels = np.transpose(adapter.changes(signal)[len(opening) :])
    assert list(levels) == [active, 1 - active] * 4
    assert np.diff(times_s)[::2] == pytest.approx(0.02, abs=1e-3)


def test_an_armed_box_does_not_open_a_replugged_modem_line(adapter):
    guest = adapter.guest
    adapter.start("dtr", "high")
    guest.set(armed=True)
    before = adapter.changes("dtr")
    adapter.unplug()
    adapter.plug_in()
    guest.sleep(1)
    assert "disarm" in guest.alarms()["line"]
    assert adapter.changes("dtr") == before
    guest.set(armed=False)
    guest.sleep(0.5)
    assert "line" not in guest.alarms()
    assert [it.level for it in adapter.changes("dtr")[len(before) :]] == [1, 0]
