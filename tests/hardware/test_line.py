"""gpiozero's lgpio back end on a stand-in for lgpio, which fails as the real one does."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from gpiozero.pins.local import LocalPiFactory
from gpiozero.pins.mock import MockFactory

from edge.errors import HardwareError
from edge.hardware import gpio
from edge.hardware.line import Panel, TriggerLine
from edge.hardware.settings import LineSettings
from tests.hardware.simulated import SimulatedClock

LGPIO = """
open(".lgd-nfy0", "w").close()
SET_PULL_NONE = BOTH_EDGES = RISING_EDGE = FALLING_EDGE = 0
chips, levels = [], []
def gpiochip_open(chip): chips.append(chip); return 1
def gpiochip_close(handle): pass
def gpio_claim_input(handle, pin, flags=0): pass
def gpio_claim_output(handle, pin, level=0): levels.append(level)
def gpio_write(handle, pin, level): levels.append(int(level))
def gpio_get_mode(handle, pin): return 2
"""


@pytest.fixture
def lgpio(tmp_path, monkeypatch):
    (tmp_path / "lgpio.py").write_text(LGPIO)
    (tmp_path / "work").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(gpio, "find_chip", lambda _: Path("/dev/gpiochip3"))
    monkeypatch.setattr(LocalPiFactory, "_get_revision", lambda _: 0xC03114)  # a Pi 4
    yield gpio.import_lgpio()
    for name in ("lgpio", "gpiozero.pins.lgpio"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(("polarity", "idle"), [("high", 0), ("low", 1)])
def test_the_line_is_claimed_idle_on_the_right_chip_and_leaves_no_litter(lgpio, polarity, idle):
    pins = gpio.lgpio_pins(None)
    TriggerLine(LineSettings(), polarity, pins).close()
    pins.close()
    assert (lgpio.chips, set(lgpio.levels), list(Path.cwd().iterdir())) == ([3], {idle}, [])


def test_a_gpiozero_that_ignores_the_chip_is_refused(lgpio, monkeypatch):
    from gpiozero.pins.lgpio import LGPIOFactory

    honest = LGPIOFactory.__init__
    monkeypatch.setattr(LGPIOFactory, "__init__", lambda self, chip: honest(self, 0))
    with pytest.raises(HardwareError, match=r"opened gpiochip0 in place of /dev/gpiochip3; install gpiozero"):
        gpio.lgpio_pins(None)


@pytest.mark.parametrize(
    ("edge", "times_s"), [("rising", [0, 2]), ("falling", [1, 3]), ("both", [0, 1, 2, 3])]
)
def test_a_toggling_sync_converter_needs_both_edges(edge, times_s):
    pins, clock = MockFactory(), SimulatedClock()
    panel = Panel(LineSettings(sync_pin=25, sync_edge=edge), pins, clock)
    for clock.time_s in range(4):
        (pins.pin(25).drive_low if clock.time_s % 2 else pins.pin(25).drive_high)()
    assert list(panel.syncs_s) == times_s
    panel.close()


@pytest.mark.parametrize(("then", "status"), [("pass", -signal.SIGKILL), ("deadman.disarm()", 0)])
def test_a_process_that_hangs_in_mid_pulse_is_killed(then, status):
    script = (
        "import time; from edge.hardware.realtime import Deadman; deadman = Deadman(kills=True); "
        f"deadman.arm(0.2); {then}; time.sleep(1.2)"
    )
    assert subprocess.run([sys.executable, "-c", script], env=os.environ).returncode == status
