"""Times `padgate replay` on short and long recordings of the simulated patient, and reads its peak memory.

python -m tests.benchmarks.speed [--minutes 60 480] [--write]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from edge.formats.record import Channel
from edge.formats.registry import write_channels
from edge.hardware.settings import VirtualSettings
from edge.sim.world import World
from tests.benchmarks.tables import parser, publish

STREAMS = {
    ("pad", "pad_ref"): 500,
    ("ecg",): 500,
    ("ecg", "ecg2"): 500,
    ("ppg",): 125,
}  # the box's rates
LOOP_S = 600
# The kernel's own figure for a child includes its parent's memory, so the child reports for itself.
MEASURED = """
import atexit, pathlib, re, sys, time
from edge.cli.main import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]))
main(sys.argv[1:])
"""


def looped(name, rate_hz, samples, minutes):
    def read(start, stop):
        return samples[np.arange(start, stop) % len(samples)]

    return Channel(name, rate_hz, minutes * 60 * rate_hz, read)


def replay(channels):
    """CPU seconds, peak memory in MB, and pulses."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.hea"
        write_channels(path, channels)
        words = ["replay", str(path), "--source", channels[0].name, "--out", folder]
        done = subprocess.run([sys.executable, "-c", MEASURED, *words], stdout=subprocess.PIPE, check=True)
        cpu_s, peak_kb = map(float, done.stdout.split()[-2:])
        return cpu_s, peak_kb / 1024, len(path.with_suffix(".triggers.csv").read_text().splitlines()) - 1


def main():
    options = parser(__doc__)
    options.add_argument("--minutes", nargs="+", type=int, default=[60])
    given = options.parse_args()
    rows = []
    for names, rate_hz in STREAMS.items():
        loop = World(VirtualSettings()).feed(names, rate_hz).read(LOOP_S * rate_hz)
        for minutes in given.minutes:
            cpu_s, peak_mb, pulses = replay(
                [looped(n, rate_hz, loop[:, k], minutes) for k, n in enumerate(names)]
            )
            figures = f"{cpu_s:.1f}", f"{60 * minutes / cpu_s:.0f}", f"{peak_mb:.0f}"
            rows.append((f"{' + '.join(names)}, {rate_hz} Hz", minutes, pulses, *figures))
            print(*rows[-1], flush=True)
    publish("speed", ("channels", "minutes", "pulses", "CPU s", "× real time", "peak MB"), rows, given.write)


if __name__ == "__main__":
    main()
