"""A virtual machine with the installed service, as the tests drive it from outside.

Its clock counts instructions, so its timing does not depend on this machine's load. It runs only during a
call, so that no time passes in it while a test thinks.
"""

import base64
import hashlib
import inspect
import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
TRIGGER_PIN = 17
PATIENCE_S = 6000  # of this machine's time, for one call
ARCH = os.environ.get("ARCH", "amd64")
# By Debian's name: QEMU's program, its machine, and the kernel's name for the serial console.
MACHINES = {
    "amd64": ("qemu-system-x86_64", {"-cpu": "Nehalem"}, "ttyS0"),
    "arm64": ("qemu-system-aarch64", {"-machine": "virt", "-cpu": "cortex-a53"}, "ttyAMA0"),
}


class PinChange(NamedTuple):
    time_s: float
    cause: str
    level: str  # 0, 1, or z when the pin is not driven


class LinePulse(NamedTuple):
    start_s: float
    width_s: float


def build(kind, files):
    """The folder of a disk of this kind, with `files`, which are bytes by their paths, laid over it."""
    with tempfile.TemporaryDirectory() as extra:
        for name, content in files.items():
            Path(extra, name).parent.mkdir(parents=True, exist_ok=True)
            Path(extra, name).write_bytes(content)
        done = subprocess.run([HERE / "build.sh", kind, extra], stdout=subprocess.PIPE, text=True, check=True)
    return Path(done.stdout.strip())


class Guest:
    def __init__(self, built, options="", shift=0, changes=()):
        """Boots the disk in `built`, with the kernel's `options`. An instruction takes 2**`shift` ns.

        `changes` replace QEMU's options, and None leaves one out. The state after the boot is kept beside
        the disk, and the next such guest starts from it.
        """
        self._scratch = tempfile.TemporaryDirectory(prefix="padgate-guest-")
        self.folder = folder = Path(self._scratch.name)
        recipe = f"{options} {shift} {changes} {inspect.getsource(Guest.__init__)}"
        booted = built / f"{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.qcow2"
        if resumes := booted.exists():
            shutil.copy(booted, folder / "disk")
        else:
            overlay = ["-f", "qcow2", "-F", "raw", "-b", built / "root.img", folder / "disk"]
            subprocess.run(["qemu-img", "create", "-q", *overlay], check=True)
        agent, its_agent = socket.socketpair()
        monitor, its_monitor = socket.socketpair()
        # An idle guest leaps to its next timer. With nohz that is the timeout of the disk it waits for.
        program, processor, console = MACHINES[ARCH]
        kernel = f"root=/dev/vda rootfstype=ext4 rw console={console} quiet mitigations=off nohz=off panic=-1"
        machine = {
            "-accel": "tcg",
            "-icount": f"shift={shift},sleep=off",
            **processor,
            "-m": "512M",
            "-display": "none",
            "-serial": f"file:{folder}/serial.log",
            "-kernel": built / "vmlinuz",
            "-initrd": built / "initrd",
            "-append": f"{kernel} {options}",
            "-drive": f"file={folder}/disk,if=virtio,cache=unsafe",
            "-loadvm": "booted" if resumes else None,
        } | dict(changes)
        with its_agent, its_monitor:
            self._qemu = subprocess.Popen(
                [
                    *("setpriv", "--pdeathsig", "KILL", program, "-nodefaults", "-no-reboot"),
                    *(word for pair in machine.items() if pair[1] for word in pair),
                    *("-chardev", f"socket,id=agent,fd={its_agent.fileno()}", "-device", "virtio-serial"),
                    *("-device", "virtserialport,chardev=agent,name=agent"),
                    *("-device", "qemu-xhci", "-chardev", "null,id=adapter"),
                    *("-chardev", f"socket,id=monitor,fd={its_monitor.fileno()}"),
                    *("-mon", "monitor,mode=control"),
                ],
                pass_fds=(its_agent.fileno(), its_monitor.fileno()),
                start_new_session=True,  # else, while paused, it is hung up on when the calling shell ends
            )
        with agent, monitor:
            agent.settimeout(PATIENCE_S)
            self._agent, self._monitor = agent.makefile("rwb"), monitor.makefile("rwb")
        self._command("qmp_capabilities")
        if not resumes:
            self._answer()
            self.run("systemctl is-system-running --wait", check=False)
            self.save("booted")
            Path(shutil.copy(folder / "disk", booted.with_suffix(f".{os.getpid()}"))).replace(booted)

    def close(self):
        self._qemu.kill()
        self._qemu.wait()
        self._scratch.cleanup()

    def save(self, name):
        self.monitor(f"savevm {name}")

    def restore(self, name):
        """Go back to the moment of `save`, which is far quicker than a restart of the service."""
        self.monitor(f"loadvm {name}")

    def run(self, script, user=None, check=True):
        """A bash script, as root or in a login of `user`."""
        if user:
            script = f"runuser --login {user} --command {shlex.quote(script)}"
        self._agent.write(base64.b64encode(script.encode()) + b"\n")
        self._agent.flush()
        self._qemu.send_signal(signal.SIGCONT)
        status, *said = self._answer().split(b",")
        out, err = (base64.b64decode(it).decode(errors="replace").strip() for it in said)
        assert not (check and int(status)), f"{script}: status {int(status)}\n{out}\n{err}\n{self.journal()}"
        return subprocess.CompletedProcess(script, int(status), out, err)

    def read(self, script):
        return self.run(script).stdout

    def journal(self):
        return self.run("journalctl -n 40 -o short-monotonic -u 'padgate*'", check=False).stdout

    def now_s(self):
        return int(self.read("cat /proc/pibox/now")) / 1e9

    def sleep(self, seconds):
        self.run(f"sleep {max(seconds, 0):.3f}")

    def sleep_until(self, time_s):
        self.sleep(time_s - self.now_s())

    def wait_for(self, condition, seconds=60):
        """Until this shell command succeeds."""
        self.run(f"until {condition}; do ((SECONDS < {seconds})) || exit 1; sleep 0.25; done")

    def ask(self, kind, **fields):
        """The engine's status after a request on its socket."""
        reply = json.loads(self.read(f"ask {shlex.quote(json.dumps({'type': kind, **fields}))}"))
        assert reply["status"], reply["error"]
        return reply["status"]

    def listen(self):
        """From now on the engine's events are kept, for `heard`."""
        self.run("""
            { echo '{"type": "subscribe", "topics": ["events"]}'; sleep infinity; } |
                socat - UNIX-CONNECT:/run/padgate/engine.sock >/tmp/heard &
            until [[ -s /tmp/heard ]]; do ((SECONDS < 10)) || exit 1; sleep 0.05; done""")

    def heard(self):
        return [json.loads(line) for line in self.read("cat /tmp/heard").splitlines()]

    def alarms(self):
        """The texts of the active ones, by key."""
        return {alarm["key"]: alarm["text"] for alarm in self.ask("get_status")["alarms"] if alarm["active"]}

    def unit(self, key, name="padgate"):
        return self.read(f"systemctl show --value --property {key} {name}")

    def set(self, **gate):
        return self.ask("set", values={f"gate.{key}": value for key, value in gate.items()})

    def wire(self, **parameters):
        """Change parameters of the module pibox."""
        self.run(";".join(f"echo {v} >/sys/module/pibox/parameters/{k}" for k, v in parameters.items()))

    def play(self, tape, device):
        """Starts a tape, and returns when it started."""
        return int(self.read(f"cat /srv/{tape} >/proc/{device} && cat /proc/{device}")) / 1e9

    def changes(self, pin=TRIGGER_PIN, since_s=0.0):
        """The kernel's log of one pin."""
        rows = (line.split() for line in self.read("cat /proc/pibox/log").splitlines())
        found = [PinChange(int(ns) / 1e9, cause, level) for ns, its, cause, level in rows if int(its) == pin]
        return [change for change in found if change.time_s >= since_s]

    def pulses(self, since_s=0.0, active="1", pin=TRIGGER_PIN):
        """Each time that the pin was driven to the level `active`, until it no longer was."""
        found, start_s = [], None
        for change in self.changes(pin):
            if change.level == active and start_s is None:
                start_s = change.time_s
            elif change.level != active and start_s is not None:
                found.append(LinePulse(start_s, change.time_s - start_s))
                start_s = None
        found += [LinePulse(start_s, float("inf"))] if start_s is not None else []
        return [pulse for pulse in found if pulse.start_s >= since_s]

    def _answer(self):
        line = self._agent.readline()
        assert line, f"the guest has ended:\n{(self.folder / 'serial.log').read_text(errors='replace')}"
        self._qemu.send_signal(signal.SIGSTOP)
        return line

    def monitor(self, line):
        """A command for QEMU itself."""
        self._qemu.send_signal(signal.SIGCONT)
        complaint = self._command("human-monitor-command", **{"command-line": line})
        self._qemu.send_signal(signal.SIGSTOP)
        assert not complaint, complaint

    def _command(self, name, **arguments):
        self._monitor.write(json.dumps({"execute": name, "arguments": arguments}).encode() + b"\n")
        self._monitor.flush()
        while not {"return", "error"} & set(message := json.loads(self._monitor.readline())):
            pass  # the greeting, or an event
        return message["return"]
