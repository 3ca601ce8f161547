import json
import os
import shutil
from types import SimpleNamespace

import pytest

from edge.engine.settings import load_board
from edge.hardware import doctor
from edge.sim.devices.ads1x15 import VirtualAds
from tests.hardware.simulated import SimulatedClock

BOARD = load_board("pi4-wm8731")
CARDS = (
    " 2 [audioinjectorpi]: audioinjector-p - audioinjector-pi-soundcard\n                      long name\n"
)
CONTROL = "numid=7,iface=MIXER,name='{}'\n  ; type=BOOLEAN,access=rw------,values=1\n  : values={}\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A Pi made of files, with a chip at 0x48 alone."""

    def put(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())

    def program(name, output):
        put(f"bin/{name}", f"#!/bin/sh\ncat <<'END'\n{output}\nEND\n")
        (tmp_path / "bin" / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setattr(doctor, "portaudio", lambda: SimpleNamespace(query_devices=list))
    look = doctor.Doctor(tmp_path, lambda *_: VirtualAds("ads1115", 0x48, {}, SimulatedClock()))
    return SimpleNamespace(put=put, program=program, doctor=look)


def troubles(findings):
    return [f"{finding.level} {finding.text}" for finding in findings if finding.level != "ok"]


def test_card_and_mixer(machine):
    assert (
        "fail no free sound card is named 'audioinjector'" in troubles(machine.doctor.sound(BOARD.sound))[0]
    )
    machine.put("proc/asound/cards", CARDS)
    good = CONTROL.format("Line Capture Switch", "on,on")
    machine.program("amixer", good + CONTROL.format("ADC High Pass Filter Switch", "on"))
    (found,) = troubles(machine.doctor.sound(BOARD.sound))
    assert "amixer -c 2 cset name='ADC High Pass Filter Switch' off" in found
    machine.program("amixer", good + CONTROL.format("ADC High Pass Filter Switch", "off"))
    assert not troubles(machine.doctor.sound(BOARD.sound))


def test_bus_speed_and_chips(machine):
    speed = "sys/bus/i2c/devices/i2c-1/of_node/clock-frequency"
    machine.put(speed, (100_000).to_bytes(4))
    slow, absent = troubles(machine.doctor.chips(BOARD.adc))
    assert "100 kHz; add dtparam=i2c_arm_baudrate=400000" in slow
    assert "fail no answer from the ADS1115 at 0x49" in absent
    machine.put(speed, (400_000).to_bytes(4))
    assert not troubles(machine.doctor.chips(BOARD.adc[:1]))


def test_gpio(machine):
    found = " ".join(troubles(machine.doctor.gpio(BOARD.line)))
    assert "no GPIO chip pinctrl-bcm2711" in found
    assert "dtparam=strict_gpiod" in found
    machine.put("proc/cmdline", "quiet pinctrl_bcm2835.persist_gpio_outputs=n")
    assert "strict_gpiod" not in " ".join(troubles(machine.doctor.gpio(BOARD.line)))


@pytest.mark.parametrize(
    ("flags", "said"),
    [("0x0", []), ("0x50001", ["warn under-voltage now", "warn throttling since the boot"])],
)
def test_throttling(machine, flags, said):
    machine.program("vcgencmd", f"throttled={flags}")
    assert [text.partition(";")[0] for text in troubles(machine.doctor.throttling())] == said


def test_permissions_limits_and_disk(machine, monkeypatch, tmp_path):
    machine.put("dev/i2c-1", "")
    assert not troubles(machine.doctor.permissions())
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**28))
    assert "warn only 0.2 GB" in troubles(machine.doctor.disk(tmp_path / "not/yet"))[0]
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(doctor.resource, "getrlimit", lambda _: (0, 0))
    assert "usermod -aG i2c " in troubles(machine.doctor.permissions())[0]
    assert "may not have SCHED_FIFO" in troubles(machine.doctor.limits())[0]


def test_the_exit_status_follows_the_findings(padgate, tmp_path):
    assert padgate("doctor", "--board", "virtual").returncode == 0
    (tmp_path / "b.toml").write_text('[[adc]]\nbus = 99\ninputs = { ecg = "A0" }\n[line]\nbackend = "mock"\n')
    done = padgate("doctor", "--board", tmp_path / "b.toml", "--json")
    assert done.returncode == 1
    assert "i2c-99 is missing" in json.loads(done.stdout)["findings"][0]["text"]
