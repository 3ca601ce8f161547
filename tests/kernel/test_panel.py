"""The button, the LED, the sync input and the loopback cable."""

import json

import pytest

from tests.kernel.boards import BUTTON_PIN, LED_PIN, SYNC_PIN


def drive(guest, pin, levels, each_s):
    guest.run(f"for level in {levels}; do echo {pin} $level >/proc/pibox/wire; sleep {each_s}; done")


def test_the_button_arms_and_disarms_and_the_led_shows_it(playing):
    guest = playing.guest
    guest.set(source="ecg")  # the pad is not ready yet, since it has to time eight beats first
    guest.sleep(2.5)
    flash = next(it for it in reversed(guest.pulses(pin=LED_PIN)) if it.width_s < float("inf"))
    assert flash.width_s == pytest.approx(0.2, abs=0.06)
    drive(guest, BUTTON_PIN, "0 z", 0.2)
    assert guest.ask("get_status")["state"] == "triggering"
    guest.sleep(2)  # it is green only once a pulse has gone out
    lit_s = guest.now_s()
    guest.sleep(2)
    assert guest.changes(LED_PIN)[-1].level == "1"
    assert not guest.changes(LED_PIN, lit_s)
    assert guest.pulses()
    drive(guest, BUTTON_PIN, "0 z", 0.2)
    assert not guest.ask("get_status")["armed"]


@pytest.mark.parametrize(("name", "levels"), [("pi4", "1"), ("pi5", "01")], ids=["rising", "both"])
def test_each_sync_has_the_kernels_time(request, name, levels):
    guest = request.getfixturevalue(name)
    guest.listen()
    drive(guest, SYNC_PIN, "1 0 1 0 1 0", 0.07)
    guest.sleep(0.2)
    syncs_s = [it["time_s"] for it in guest.heard() if it.get("kind") == "sync"]
    edges_s = [it.time_s for it in guest.changes(SYNC_PIN) if it.cause == "wire" and it.level in levels]
    assert len(syncs_s) == len(edges_s) == 3 * len(levels)
    assert [it - syncs_s[0] for it in syncs_s] == pytest.approx([it - edges_s[0] for it in edges_s], abs=5e-5)


def test_an_operator_calibrates_the_loopback_and_the_service_can_write_beside_it(pi4):
    pi4.wire(loopback=1)
    done = pi4.run("umask 022; padgate calibrate loopback --input ecg --yes --json", user="pi")
    values = json.loads(done.stdout)
    assert values["ecg_pulses"] >= 0.9 * len(pi4.pulses()) > 40
    # The emulated cable and chip have no delay beyond the conversion, which the engine knows of.
    assert values["ecg_latency_ms"] == pytest.approx(0, abs=0.3)
    pi4.run("runuser -u padgate -- touch /var/lib/padgate/calibration/{.lock,box/new}")
