"""The install in little memory, what an upgrade keeps and sets, and what the uninstall leaves."""

from contextlib import closing

import pytest

from tests.kernel.boards import HAT_OPTIONS
from tests.kernel.guest import ARCH, Guest, build

STATE = "/var/lib/padgate"
IS_COMPILED = "/opt/padgate/bin/python -c 'from edge import compiled; assert compiled.in_use()'"


def test_the_install_is_compiled_for_this_processor_from_the_locked_libraries(pi4):
    assert pi4.read("dpkg --print-architecture") == ARCH
    pi4.run(IS_COMPILED)
    site = pi4.read("echo /opt/padgate/lib/python3*/site-packages")
    locked = {line.split()[0] for line in pi4.read(f"cat {site}/edge/data/requirements.lock").splitlines()}
    folders = pi4.read(f"cd {site}; ls -d *.dist-info").lower().replace("_", "-").split()
    found = {"==".join(name.removesuffix(".dist-info").rsplit("-", 1)) for name in folders}
    assert {pin.partition("==")[0] for pin in found - locked} <= {"padgate", "pip", "setuptools"}
    assert len(found) > 50


@pytest.mark.skipif(ARCH != "amd64", reason="it is too slow on arm64")
def test_the_install_fits_in_400_mb_of_memory():
    """That is the whole machine's memory, with /tmp in it and no swap. A Zero 2 W leaves Linux about 418."""
    small = {"-m": "400M", "-nic": "user,model=virtio-net-pci", "-icount": None}
    with closing(Guest(build("bare", {}), HAT_OPTIONS, changes=small)) as guest:
        guest.run("echo nameserver 10.0.2.3 >/etc/resolv.conf; update-ca-certificates")  # QEMU's own resolver
        sampler = "while sleep 1; do awk '/MemAvailable/ { print $2 }' /proc/meminfo; done"
        guest.run(f"{sampler} >/run/free & /srv/padgate/systemd/install.sh --board pad-only --no-configure")
        print(f"\nat least {min(map(int, guest.read('cat /run/free').split())) // 1024} MB stayed available")
        assert "oom_kill 0" in guest.read("cat /proc/vmstat").splitlines()
        guest.run(IS_COMPILED)
        # This guest's clock is the host's, so a replay is tried, which does not depend on the host's load.
        guest.run("systemctl stop padgate; cd /tmp; padgate generate bcg --seconds 30 --out a.wav")
        guest.run("cd /tmp; padgate replay a.wav --source pad --out out")
        assert int(guest.read("wc -l </tmp/out/a.triggers.csv")) > 15


def test_an_upgrade_stops_the_box_for_its_memory_and_starts_it_again_even_if_it_fails(pi4):
    pid = pi4.unit("MainPID")
    pi4.run("install -m 755 /dev/stdin /usr/local/bin/apt-get <<<$'#!/bin/sh\npgrep -cu padgate; exit 7'")
    installer = "/opt/padgate/lib/python3*/site-packages/edge/data/systemd/install.sh"
    done = pi4.run(f"bash {installer} --from any.whl", check=False)
    assert (done.returncode, done.stdout.split()[-1]) == (7, "0")
    pi4.wait_for("systemctl is-active padgate")
    assert pi4.unit("MainPID") != pid


def test_an_upgrade_keeps_the_stored_files_and_opens_them_to_the_service(pi5):
    gate = pi5.ask("get_status")["settings"]["gate"]
    assert (gate["armed"], gate["delay_ms"], gate["ecg_offset_ms"]) == (True, 120, 4.5)
    pi5.run(f"runuser -u padgate -- touch {STATE}/calibration/{{box,patient}}/new")
    pi5.ask("record", on=True)
    pi5.wait_for(f"test -s {STATE}/recordings/2*.padgate")
    listed = pi5.run("padgate calibrate list --all", user="pi")
    assert ("loopback" in listed.stdout, "delay" in listed.stdout, listed.stderr) == (True, True, "")
    count = "import sys, edge.api; print(*edge.api.open_record(sys.argv[1]).roles)"
    assert pi5.run(f"/opt/padgate/bin/python -c '{count}' {STATE}/recordings/format1.padgate", "pi").stdout


def test_the_installer_has_set_config_txt_and_the_mixer_with_backups(pi5):
    before, after = (pi5.read(f"cat /boot/firmware/config.txt{end}") for end in (".before-padgate", ""))
    assert after.startswith(before)
    assert {"dtparam=strict_gpiod", "core_freq_min=500"} <= set(after.split()) - set(before.split())
    values = "amixer -c 0 contents | sed -n 's/  : values=//p'"
    assert sorted(pi5.read(values).split()) == ["0", "27", "off", "on"]
    pi5.run("alsactl --file /etc/padgate/mixer.before-padgate restore")
    assert "Item0: 'Mic'" in pi5.read("amixer -c 0 sget 'Input Mux'")


def test_the_uninstall_frees_the_line_and_the_screen_and_keeps_the_data(pi5):
    pi5.run("systemctl start padgate-console")
    assert pi5.unit("ActiveState", "padgate-console") == "active"
    assert pi5.unit("ActiveState", "getty@tty1") == "inactive"
    pi5.run("rm -r /etc/systemd/system/padgate.service.d")  # the tests' own, which an uninstall must leave
    pi5.run("bash /opt/padgate/lib/python3*/site-packages/edge/data/systemd/install.sh --uninstall")
    pi5.wait_for("systemctl is-active getty@tty1", 10)
    assert not pi5.run("pgrep -u padgate", check=False).stdout
    assert [it.level for it in pi5.changes()][-1] == "z"
    assert not pi5.pulses(active="0")
    left = pi5.read(
        "find /etc /opt /run/padgate* /usr/local /var/lib -name '*padgate*' -prune 2>/dev/null || :"
    )
    assert left.split() == ["/etc/padgate", STATE]
    pi5.run(f"test -s /etc/padgate/board.toml -a -s {STATE}/recordings/format1.padgate")
