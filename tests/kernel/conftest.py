"""Two guests. Each test starts from a snapshot, so none depends on another."""

from contextlib import closing
from typing import NamedTuple

import pytest

from tests.kernel.boards import HAT_OPTIONS, LEARNING_S, disk
from tests.kernel.guest import ARCH, Guest


class Playing(NamedTuple):
    guest: Guest
    zeros_s: dict[str, float]  # when each source's recording began, on the guest's clock


@pytest.fixture(scope="session")
def pi4_guest():
    """A first install on a Pi 4 with a USB card."""
    with closing(Guest(disk("fresh", "pi4-usb"))) as guest:
        yield guest


@pytest.fixture(scope="session")
def pi5_guest():
    """An upgraded Pi 5 with a WM8731 HAT. Its header is gpiochip1, its line active low."""
    if ARCH != "amd64":
        pytest.skip("the upgraded guest takes two more installs, which are slow on arm64")
    edits = [('polarity = "high"', 'polarity = "low"'), ("[line]\n", '[line]\nsync_edge = "both"\n')]
    options = f"pibox.label=pinctrl-rp1 pibox.revision=0xd04170 pibox.decoy=1 pisnd.wm8731=1 {HAT_OPTIONS}"
    with closing(Guest(disk("upgraded", "pi5-wm8731", edits), options)) as guest:
        yield guest


@pytest.fixture
def pi4(pi4_guest):
    pi4_guest.restore("booted")
    return pi4_guest


@pytest.fixture
def pi5(pi5_guest):
    pi5_guest.restore("booted")
    return pi5_guest


@pytest.fixture(scope="session")
def tape_zeros_s(corpus, pi4_guest):
    pi4_guest.restore("booted")
    zeros_s = {"pad": pi4_guest.play("pad", "pisnd"), "ecg": pi4_guest.play("ecg", "pibox/adc0")}
    pi4_guest.sleep_until(zeros_s["pad"] + LEARNING_S)
    pi4_guest.save("locked")
    return zeros_s


@pytest.fixture
def playing(pi4_guest, tape_zeros_s):
    """The Pi 4, disarmed, once it has had time to learn the beat from both recordings."""
    pi4_guest.restore("locked")
    return Playing(pi4_guest, tape_zeros_s)
