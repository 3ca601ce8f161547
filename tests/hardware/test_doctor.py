import json
import os
import re
import shutil
import subprocess
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from edge.bench import checkup
from edge.bench.checkup import judge_load
from edge.engine.settings import load_board
from edge.hardware.settings import LineSettings, SoundSettings
from edge.sim.devices.ads1x15 import VirtualAds
from tests.conftest import command, need
from tests.hardware.simulated import SimulatedClock
from tests.hardware.terminal import TriggerBox

BOARD = load_board("pi4-wm8731")
CARDS = (
    " 2 [audioinjectorpi]: audioinjector-p - audioinjector-pi-soundcard\n                      long name\n"
)
USB_CARDS = " 2 [Device  ]: USB-Audio - USB Sound Device\n    long name\n"
VOLUME = (
    "numid=3,iface=MIXER,name='Capture Volume'\n"
    "  ; type=INTEGER,access=rw---R--,values=2,min=0,max=31,step=0\n  : values={}\n  | {}\n"
)
CONTROL = "numid=7,iface=MIXER,name='{}'\n  ; type=BOOLEAN,access=rw------,values=1\n  : values={}\n"
SELECTOR = (
    "numid=8,iface=MIXER,name='Input Mux'\n  ; type=ENUMERATED,access=rw------,values=1,items=2\n"
    "  ; Item #0 'Line In'\n  ; Item #1 'Mic'\n  : values={}\n"
)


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
    monkeypatch.setattr(checkup, "portaudio", lambda: SimpleNamespace(query_devices=list))
    look = checkup.Doctor(tmp_path, lambda *_: VirtualAds("ads1115", 0x48, {}, SimulatedClock()))
    return SimpleNamespace(put=put, program=program, doctor=look)


def troubles(findings):
    return [f"{finding.level} {finding.text}" for finding in findings if finding.level != "ok"]


def test_card_and_mixer(machine):
    assert (
        "fail no free sound card is named 'audioinjector'" in troubles(machine.doctor.sound(BOARD.sound))[0]
    )
    machine.put("proc/asound/cards", CARDS)
    machine.put("proc/asound/pcm", "02-00: wm8731-hifi-0 : wm8731-hifi-0 : playback 1 : capture 1\n")
    good = CONTROL.format("Line Capture Switch", "on,on")
    machine.program("amixer", good + CONTROL.format("ADC High Pass Filter Switch", "on"))
    (found,) = troubles(machine.doctor.sound(BOARD.sound))
    assert "amixer -c 2 cset 'name=ADC High Pass Filter Switch' off" in found
    machine.program("amixer", good + CONTROL.format("ADC High Pass Filter Switch", "off"))
    assert not troubles(machine.doctor.sound(BOARD.sound))
    machine.program("amixer", SELECTOR.format(1) + good)
    assert troubles(machine.doctor.sound(BOARD.sound))[0].startswith("fail Input Mux is not Line In")
    machine.program("amixer", SELECTOR.format(0) + good)
    assert not troubles(machine.doctor.sound(BOARD.sound))


@pytest.mark.parametrize(
    ("cards", "scale", "values", "wanted"),
    [
        (CARDS, "dBscale-min=-34.50dB,step=1.50dB,mute=0", "23,23", "27"),
        (CARDS, "dBscale-min=-34.50dB,step=1.50dB,mute=0", "27,26", "27"),
        (CARDS, "dBscale-min=-34.50dB,step=1.50dB,mute=0", "27,31", None),
        (USB_CARDS, "dBminmax-min=-12.00dB,max=19.00dB", "3,3", "12"),
        (USB_CARDS, "dBminmax-min=-12.00dB,max=19.00dB", "12,12", None),
        (USB_CARDS, "dBminmax-min=-40.00dB,max=-9.00dB", "30,30", "31"),
        (USB_CARDS, "", "0,0", None),
    ],
)
def test_the_card_must_clip_before_the_preamplifier(machine, cards, scale, values, wanted):
    machine.put("proc/asound/cards", cards)
    machine.put("proc/asound/pcm", "02-00: any : any : capture 1\n")
    machine.program("amixer", VOLUME.format(values, scale))
    found = troubles(machine.doctor.sound(SoundSettings("any")))
    assert [f"'name=Capture Volume' {wanted} " in text for text in found] == [True] * bool(wanted)


def test_cards_are_matched_as_the_engine_matches_them(machine):
    names = ("USB PnP Sound Device", "Scarlett 2i2 USB")
    cards = [f" {n} [Card{n}  ]: USB-Audio - {name}\n    at usb-{n}, full\n" for n, name in enumerate(names)]
    pcms = [f"0{n}-00: USB Audio : USB Audio : capture 1\n" for n in (0, 1)]
    for count, level, text in ((1, "ok", names[0]), (2, "fail", "fits 2 inputs")):
        machine.put("proc/asound/cards", "".join(cards[:count]))
        machine.put("proc/asound/pcm", "".join(pcms[:count]))
        finding = next(machine.doctor.sound(load_board("pi4-usb").sound))
        assert (finding.level, text in finding.text) == (level, True)


def test_bus_speed_and_chips(machine):
    speed = "sys/bus/i2c/devices/i2c-1/of_node/clock-frequency"
    machine.put(speed, (100_000).to_bytes(4))
    slow, absent = troubles(machine.doctor.chips(BOARD.adc))
    assert "100 kHz; add dtparam=i2c_arm_baudrate=400000" in slow
    assert "fail no answer from the ADS1115 at 0x49" in absent
    machine.put(speed, (400_000).to_bytes(4))
    assert not troubles(machine.doctor.chips(BOARD.adc[:1]))


def test_a_serial_port_is_checked_without_being_opened(machine, padgate, tmp_path, monkeypatch):
    monkeypatch.setattr(checkup, "TRIAL_S", 0)
    line = LineSettings(backend="serial", port=str(tmp_path / "port"))
    machine.put("dev/serial/by-id/usb-box", "")
    assert re.match("fail .* is not there.*by-id/usb-box", troubles(machine.doctor.port(line, "high"))[0])
    box = TriggerBox(tmp_path)
    assert not troubles(machine.doctor.port(line, "high"))
    assert "one short pulse" in troubles(machine.doctor.port(replace(line, signal="rts"), "high"))[0]
    assert not troubles(machine.doctor.port(replace(line, signal="rts"), "low"))
    machine.put("proc/77/comm", "ModemManager\n")
    assert "disable --now ModemManager" in troubles(machine.doctor.port(line, "high"))[0]
    keys = (f"--set=line.port={box.port}", "--set=virtual.seed=0", "--set=sound.latency_ms=60")
    found = json.loads(padgate("doctor", "--board", "laptop", *keys, "--no-load", "--json").stdout)
    box.unplug()
    checks = {it["check"] for it in found["findings"]}
    assert (found["ok"], box.values, checks & {"port", "engine", "gpio", "bus"}) == (
        True,
        [],
        {"port", "engine"},
    )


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
    assert not troubles(machine.doctor.permissions(["i2c"]))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**28))
    assert "warn only 0.2 GB" in troubles([machine.doctor.disk(tmp_path / "not/yet", tmp_path)])[0]
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(checkup.resource, "getrlimit", lambda _: (0, 0))
    assert "usermod -aG i2c " in troubles(machine.doctor.permissions(["audio", "i2c"]))[0]
    assert not troubles(machine.doctor.permissions(["audio"]))  # a laptop has I2C buses of its own
    assert "may not have SCHED_FIFO" in troubles([machine.doctor.limits()])[0]


def test_a_folder_that_the_service_cannot_write(machine, tmp_path):
    need(os.geteuid() == 0, "root, to give a folder to another user")
    (folder := tmp_path / "calibration/box").mkdir(parents=True)
    os.chown(folder, 1234, -1)
    folder.chmod(0o755)
    assert f"fail the engine cannot write {folder}" in troubles([machine.doctor.disk(tmp_path, tmp_path)])[0]
    folder.chmod(0o775)
    assert machine.doctor.disk(tmp_path, tmp_path).level != "fail"


@pytest.mark.parametrize(
    "tables",
    ['[gate]\nsource = "ppg"', '[[virtual.faults]]\nkind = "chip-gone"\nat_s = 0\nfor_s = 99'],
    ids=["source not fitted", "no chip"],
)
def test_it_fails_in_the_words_of_run(padgate, tmp_path, tables):
    board = tmp_path / "b.toml"
    board.write_text(f'[[adc]]\ninputs = {{ ecg = "A0" }}\n[line]\nbackend = "mock"\n[virtual]\n{tables}')
    ran = subprocess.run(command("run", "--board", board), capture_output=True, text=True, timeout=60)
    done = padgate("doctor", "--board", board)
    assert ran.returncode == done.returncode == 1
    assert ran.stderr.splitlines()[-1].removeprefix("padgate: ") in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("used", "late", "level"),
    [(12, 0, "ok"), (60, 0, "warn"), (12, 1, "warn"), (95, 0, "fail"), (12, 9, "fail")],
)
def test_the_loads_verdict(used, late, level):
    finding = judge_load(SimpleNamespace(cpu_percent=used, over_bound=late, pulses=16))
    assert (finding.level, f"{100 - used}% to spare" in finding.text) == (level, True)


def test_a_real_load_is_measured(padgate, tmp_path, monkeypatch):
    monkeypatch.setattr(checkup, "TRIAL_S", 0)
    monkeypatch.setattr(checkup, "LOAD_S", 1)
    (tmp_path / "b.toml").write_text('[[adc]]\ninputs = { ecg = "A0" }\n[line]\nbackend = "mock"\n[virtual]')
    found = json.loads(padgate("doctor", "--board", tmp_path / "b.toml", "--json").stdout)["findings"]
    assert {"check": "engine", "level": "ok", "text": "it starts, and every input delivers"} in found
    assert re.search(r" [1-9]\d*% of a core, .* of [1-9]\d* pulses", found[-1]["text"])


def test_the_exit_status_follows_the_findings(padgate, tmp_path, monkeypatch):
    monkeypatch.setattr(checkup, "TRIAL_S", 0)
    assert padgate("doctor", "--board", "virtual", "--no-load").returncode == 0
    (tmp_path / "b.toml").write_text('[[adc]]\nbus = 99\ninputs = { ecg = "A0" }\n[line]\nbackend = "mock"\n')
    done = padgate("doctor", "--board", tmp_path / "b.toml", "--json")
    assert done.returncode == 1
    assert "i2c-99 is missing" in json.loads(done.stdout)["findings"][0]["text"]
