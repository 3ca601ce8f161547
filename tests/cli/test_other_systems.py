"""The commands for recordings must work on macOS and Windows. This takes away what those lack."""

import subprocess
import sys

import pytest

from edge.cli.main import COMMANDS, LIVE_COMMANDS

# The libraries are loaded first, since they know their own platforms. A module that is None fails to import.
WITHOUT_LINUX = """
import asyncio, os, select, signal, socket, subprocess, sys, tempfile
for name in "fcntl grp pty pwd resource termios tty gpiod lgpio".split():
    sys.modules[name] = None
for module, names in {
    os: "pread pwrite fchmod fork geteuid getuid memfd_create sched_getaffinity sched_setscheduler sysconf",
    select: "PIPE_BUF epoll poll", signal: "SIGALRM SIGHUP SIGKILL", socket: "AF_UNIX",
}.items():
    for name in names.split():
        delattr(module, name)
import edge.api
from edge.cli.main import main
for line in sys.argv[1:]:
    try:
        main(line.split())
    except SystemExit as stop:
        print("status", stop.code)
"""


def run(folder, *lines):
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_LINUX, *lines], capture_output=True, text=True, cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return [int(line[7:]) for line in done.stdout.splitlines() if line.startswith("status ")], done.stderr


def test_recordings_can_be_worked_on(tmp_path):
    lines = (
        "--help",
        "generate ecg --rate 250 --seconds 40 --out a.hea",
        "export a.hea --format edf --out exported",
        "score exported/a.edf",
        "report a.hea --out a.html",
        "cine a.hea --out images",
    )
    statuses, said = run(tmp_path, *lines)
    assert statuses == [0] * len(lines), said


def test_each_live_command_says_in_one_line_that_it_needs_linux(tmp_path):
    assert set(LIVE_COMMANDS) < set(COMMANDS)
    statuses, said = run(tmp_path, *LIVE_COMMANDS)
    assert statuses == [1] * len(LIVE_COMMANDS)
    assert ["needs Linux" in line for line in said.splitlines()] == [True] * len(LIVE_COMMANDS)


@pytest.mark.parametrize("words", [("run", "--board", "laptop"), ("doctor",)], ids=lambda words: words[0])
def test_real_devices_are_refused_on_macos(padgate, monkeypatch, words):
    padgate(*words, "--set", "no.such=key")  # loads the libraries while they still see Linux
    monkeypatch.setattr(sys, "platform", "darwin")
    done = padgate(*words)
    assert (done.returncode, done.stderr.count("\n"), "Linux" in done.stderr) == (1, 1, True), done.stderr
