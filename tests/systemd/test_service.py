import os
import shutil
import subprocess
import sys

import pytest

from edge.engine.places import SERVICE_BOARD, SERVICE_SOCKET
from edge.engine.settings import load_board
from tests.conftest import ROOT, need

UNITS = ("padgate.service", "padgate-console.service")


def analyze(*words):
    need(shutil.which("systemd-analyze"), "systemd-analyze")
    return subprocess.run(["systemd-analyze", *words], capture_output=True, text=True)


@pytest.mark.parametrize("name", UNITS)
def test_systemd_accepts_the_unit_and_would_refuse_a_misspelt_one(name, tmp_path):
    text = (ROOT / "systemd" / name).read_text().replace("/opt/padgate/bin/padgate", sys.executable)
    (tmp_path / name).write_text(text)
    done = analyze("verify", "--recursive-errors=no", tmp_path / name)
    assert (done.returncode, done.stderr) == (0, "")
    (tmp_path / name).write_text(text.replace("RestartSec", "RestartSecs"))
    assert analyze("verify", "--recursive-errors=no", tmp_path / name).returncode


def test_the_engines_unit_is_hardened_and_agrees_with_the_program():
    unit = ROOT / "systemd/padgate.service"
    assert analyze("security", "--offline=true", "--threshold=20", unit).returncode == 0
    assert f"run --board {SERVICE_BOARD} --socket {SERVICE_SOCKET}" in unit.read_text()


@pytest.fixture(params=["bookworm", "trixie"])
def image(request, tmp_path):
    """A scratch root. What would run inside it is only written down; users and units are real."""
    need(shutil.which("systemd-sysusers") and os.geteuid() == 0, "systemd-sysusers, and root for it")
    root, tools = tmp_path / "an image", tmp_path / "bin"
    (root / "etc").mkdir(parents=True)
    (root / "etc/os-release").write_text(f"VERSION_CODENAME={request.param}\n")
    (root / "etc/passwd").write_text("pi:x:1000:1000::/home/pi:/bin/bash\n")
    (root / "etc/group").write_text("pi:x:1000:\naudio:x:29:pi\n")
    tools.mkdir()
    (tools / "chroot").write_text(f'#!/bin/sh\nshift\necho "$@" >> {tmp_path}/ran\n')
    (tools / "chroot").chmod(0o755)
    (tmp_path / "padgate.whl").touch()

    def install(*words):
        line = [ROOT / "systemd/install.sh", "--root", root, "--from", tmp_path / "padgate.whl", *words]
        env = {"PATH": f"{tools}:{os.environ['PATH']}"}
        return subprocess.run(line, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=env)

    return root, install


def contents(root):
    files = (path for path in root.rglob("*") if path.is_symlink() or path.is_file())
    return {
        str(path.relative_to(root)): path.readlink() if path.is_symlink() else path.read_text()
        for path in files
    }


def test_install_upgrade_and_uninstall(image):
    root, install = image
    first = install("--board", "pi5-usb", "--console", "--operator", "pi")
    assert first.returncode == 0, first.stderr
    installed = contents(root)
    assert load_board(root / "etc/padgate/board.toml").sound.device == "USB Audio"
    assert all(f"etc/systemd/system/multi-user.target.wants/{name}" in installed for name in UNITS)
    groups = {line.split(":")[0]: line.split(":")[3] for line in installed["etc/group"].splitlines()}
    assert groups == {"pi": "", "audio": "pi", "dialout": "pi", "gpio": "pi", "i2c": "pi", "padgate": "pi"}
    assert "\npadgate:" in installed["etc/passwd"]
    ran = (root.parent / "ran").read_text()
    assert "--only-binary=:all: lgpio" in ran  # the stand-in for apt offers no package
    pips = [line for line in ran.splitlines() if "/bin/pip " in line]
    assert pips and all("PIP_CONSTRAINT=/opt/padgate/work/requirements.lock" in line for line in pips)
    assert "venv --system-site-packages /opt/padgate" in ran

    assert install("--board", "pi5-usb", "--console", "--operator", "pi").returncode == 0
    assert contents(root) == installed

    (root / "etc/padgate/board.toml").write_text("# mine")
    assert "is kept" in install("--board", "pi4-usb").stdout
    assert install().returncode == install("--uninstall").returncode == install("--uninstall").returncode == 0
    assert {name: text for name, text in contents(root).items() if "padgate" in name} == {
        "etc/padgate/board.toml": "# mine"
    }


def test_config_txt_changes_only_when_asked_and_keeps_its_backup(image):
    root, install = image
    (config := root / "boot/firmware/config.txt").parent.mkdir(parents=True)
    config.write_text(own := "dtparam=audio=on\n[cm4]\notg_mode=1\n")
    assert "--configure to say yes" in install("--board", "pi4-wm8731").stdout
    assert config.read_text() == own
    assert install("--configure").returncode == install("--configure").returncode == 0
    assert config.read_text().startswith(own)
    for line in ("strict_gpiod", "baudrate=400000", "[pi4]\ncore_freq_min=500\n[all]", "dtoverlay=audioinj"):
        assert config.read_text().count(line) == 1
    assert config.with_suffix(".txt.before-padgate").read_text() == own
    assert (root / "etc/systemd/system/padgate.service.wants/padgate-mixer.service").is_symlink()


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ((), "needs --board"),
        (("--board", "pi9"), "pad-only pi4-usb"),
        (("--board", "pad-only", "--operator", "x"), "no user x"),
    ],
)
def test_a_bad_call_changes_nothing(image, words, said):
    root, install = image
    before, done = contents(root), install(*words)
    assert (done.returncode, done.stderr.count("\n"), said in done.stderr) == (1, 1, True)
    assert contents(root) == before


def test_a_32_bit_system_is_refused_before_anything_is_installed(image):
    root, install = image
    with (root.parent / "bin/chroot").open("a") as stand_in:
        stand_in.write('[ "$1" != getconf ] || echo 32\n')
    done = install("--board", "pad-only")
    assert (done.returncode, done.stderr.count("\n"), "32-bit" in done.stderr) == (1, 1, True)
    assert (root.parent / "ran").read_text() == "getconf LONG_BIT\n"
