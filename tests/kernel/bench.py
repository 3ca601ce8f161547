"""The service's cost in instructions, and its pulses on a slow core: python -m tests.kernel.bench [RUN...].

The console is on the guest's screen and the recorder runs, on the same single core.
"""

import argparse
import json
import sys
from collections import Counter
from contextlib import closing

import numpy as np

from tests.conftest import corpus_folder
from tests.kernel.boards import HAT_OPTIONS, LEARNING_S, disk, replayed_s
from tests.kernel.guest import Guest

# The profile, the shift, and the most percent of the core; None where the run counts pulses instead.
RUNS = {
    "cost": ("pi4-usb", 0, 12.0),
    "cost-pad": ("pad-only", 0, 7.0),
    "slow": ("pi4-usb", 1, None),
    "slow-pad": ("pad-only", 2, None),
    "slow-zero": ("zero2w-pad", 2, None),
}
OPTIONS = {
    "pi4-usb": "",
    "pad-only": HAT_OPTIONS,
    "zero2w-pad": f"{HAT_OPTIONS} pibox.label=pinctrl-bcm2835 pibox.revision=0x902120",
}
COST_S, MINUTE_S = 10.0, 60.0
CHANGES = {
    25.0: ("relearn", {}),
    45.0: ("set", {"values": {"gate.delay_ms": 50, "gate.width_ms": 30}}),
}
# One line a process: nanoseconds on the core, proportional memory in kB, and its command.
PROCESSES = """
    for pid in $(cat /sys/fs/cgroup/system.slice/padgate{,-console}.service/cgroup.procs); do
        echo $(awk '{ sum += $1 } END { printf "%.0f", sum }' /proc/$pid/task/*/schedstat) \
            $(awk '/^Pss:/ { print $2 }' /proc/$pid/smaps_rollup) \
            $(grep -q pcmC <(ls -l /proc/$pid/fd) && echo has-card) $(tr '\\0' ' ' </proc/$pid/cmdline)
    done"""
ROLES = {
    "analysis.judge": "judge",
    "has-card": "sound",
    "worker": "adc",
    "recorder": "recorder",
    "monitor": "console",
    " run ": "loop",
}
ENGINE = ("loop", "sound", "adc")


def processes(guest):
    """The guest's time, and each process's seconds on the core and megabytes."""
    now_ns, *lines = guest.read(f"cat /proc/pibox/now; {PROCESSES}").splitlines()
    rows = {next(role for word, role in ROLES.items() if word in line): line.split() for line in lines}
    return int(now_ns) / 1e9, {role: (int(it[0]) / 1e9, int(it[1]) / 1e3) for role, it in rows.items()}


def start_scan(guest):
    """Arms the box, and starts the tapes. Returns when the pad's began."""
    guest.wait_for("systemctl is-active padgate", 120)
    guest.ask("record", on=True)
    guest.run("systemctl start padgate-console")
    guest.wait_for("test -s /var/lib/padgate/recordings/*.padgate && grep -qai pad /dev/vcs1", 300)
    guest.ask("new_patient")
    guest.ask("acknowledge")
    guest.play("ecg", "pibox/adc0")
    guest.play("ppg", "pibox/adc1")
    zero_s = guest.play("pad", "pisnd")
    guest.listen()
    guest.set(armed=True)
    return zero_s


def report_shares(before, after):
    """Prints each process's share of the core, and returns the engine's."""
    (start_s, old), (end_s, new) = before, after
    shares = {role: 100 * (new[role][0] - old.get(role, (0,))[0]) / (end_s - start_s) for role in new}
    print("  % of the core: " + ", ".join(f"{role} {share:.1f}" for role, share in shares.items()))
    print("  MB: " + ", ".join(f"{role} {mb:.0f}" for role, (_, mb) in new.items()))
    return sum(shares.get(role, 0.0) for role in ENGINE)


def cost(guest, most_percent):
    zero_s = start_scan(guest)
    guest.sleep_until(zero_s + LEARNING_S)
    before = processes(guest)
    guest.sleep(COST_S)
    percent = report_shares(before, processes(guest))
    pulses = len(guest.pulses(before[0]))
    states = {name: it["state"] for name, it in guest.ask("get_status")["sources"].items()}
    memory = dict(line.split()[:2] for line in guest.read("cat /proc/meminfo").splitlines())
    print(f"  {int(memory['MemAvailable:']) / 1e3:.0f} MB of {int(memory['MemTotal:']) / 1e3:.0f} are free")
    print(f"  the engine takes {percent:.1f}% (target {most_percent:g}), with {pulses} pulses; {states}")
    return percent <= most_percent and pulses > 0 and set(states.values()) == {"locked"}


def minute(guest):
    zero_s = start_scan(guest)
    before = processes(guest)
    for at_s, (kind, fields) in CHANGES.items():
        guest.sleep_until(zero_s + at_s)
        guest.ask(kind, **fields)
    guest.sleep_until(zero_s + MINUTE_S)
    status = guest.set(armed=False)
    percent = report_shares(before, processes(guest))
    heard = guest.heard()
    triggers = [it for it in heard if it["type"] == "trigger"]
    withheld = Counter(it["trigger"]["reason"] for it in triggers)
    sent = [it for it in triggers if not it["trigger"]["reason"]]
    pulses_s = np.array([it.start_s - zero_s for it in guest.pulses()])
    print(f"  the engine takes {percent:.1f}%; {len(sent)} pulses sent, {len(pulses_s)} on the kernel's log")
    print(f"  withheld: {json.dumps({reason: n for reason, n in withheld.items() if reason})}")
    for text in (it["text"] for it in heard if it.get("kind") == "alarm"):
        print(f"  alarm: {text}")
    relearn_s = next(iter(CHANGES))
    stretches = [pulses_s[pulses_s < relearn_s + 0.3], pulses_s[pulses_s >= relearn_s + 0.3]]
    if not all(map(len, stretches)):
        print("  it did not lock both before and after the relearn")
        return False
    # From each lock to the relearn or the end, every pulse of an unhurried replay is owed.
    replay_s = replayed_s("pad")
    owed = [
        pulse_s
        for stretch, end_s in zip(stretches, (relearn_s, MINUTE_S), strict=True)
        for pulse_s in replay_s[(replay_s > stretch[0] - 0.2) & (replay_s < end_s - 0.2)]
    ]
    lost_s = [round(float(it), 1) for it in owed if np.abs(pulses_s - it).min() > 0.2]
    errors_us = [1e6 * (it["trigger"]["edge_s"] - it["trigger"]["pulse_s"]) for it in sent]
    slacks_ms = [it["slack_ms"] for it in triggers if it["slack_ms"] is not None]
    print(f"  locked at {stretches[0][0]:.1f} s and again at {stretches[1][0]:.1f} s")
    print(f"  edge error: median {np.median(errors_us):.0f} us, most {max(errors_us):.0f} us")
    if slacks_ms:
        print(f"  least slack {min(slacks_ms):.2f} ms; longest steps, us: {status['step_us']}")
    print(f"  {withheld['late']} dropped as late; {len(lost_s)} of {len(owed)} pulses lost {lost_s or ''}")
    return not (lost_s or withheld["late"] or withheld["stale"]) and len(sent) == len(pulses_s)


def main():
    parser = argparse.ArgumentParser(prog="make bench-kernel", description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="RUN", help=f"{', '.join(RUNS)}; default: all")
    names = parser.parse_args().runs or list(RUNS)
    if unknown := set(names) - set(RUNS):
        parser.error(f"no run {unknown.pop()}; give some of {', '.join(RUNS)}")
    if not corpus_folder().is_dir():
        parser.error("it plays recordings from the corpus; set PADGATE_CORPUS to its folder")
    sys.stdout.reconfigure(line_buffering=True)
    built, missed = disk("fresh", "pi4-usb"), []
    for name in names:
        board, shift, most_percent = RUNS[name]
        options = f"systemd.setenv=BOARD={board} {OPTIONS[board]}"
        print(f"{name}: {board} at {1000 >> shift} million instructions a second")
        with closing(Guest(built, options, shift)) as guest:
            if not (cost(guest, most_percent) if most_percent else minute(guest)):
                missed.append(name)
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
