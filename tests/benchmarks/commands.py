"""Times the commands that work on a recording, against the replays that each needs.

python -m tests.benchmarks.commands [--minutes 6 60] [--write]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from edge.channels import Stream, grouped
from edge.formats.padgate import RecordingWriter
from edge.hardware.settings import VirtualSettings
from edge.sim.world import World
from tests.benchmarks.speed import LOOP_S, MEASURED
from tests.benchmarks.tables import PAGE, parser, publish
from tests.formats.made import samples, status

RATES_HZ = {"pad": 500, "ecg": 500, "ppg": 125, "resp": 125}
RECORDINGS = {"ecg": ("ecg", "ppg", "resp"), "pad": ("pad", "pad_ref")}  # by their source
COMMANDS = ("replay", "score", "report", "export --format bids", "cine")


def record(path, names, minutes):
    """As the box records the simulated patient. One stretch is repeated, to save time."""
    streams = [Stream(group, RATES_HZ[group[0]]) for group in grouped(names)]
    loops = {
        s: World(VirtualSettings()).feed(s.channels, s.rate_hz).read(LOOP_S * s.rate_hz) for s in streams
    }
    with RecordingWriter(path, status(streams)) as writer:
        for second in range(60 * minutes):
            for stream, loop in loops.items():
                rows = loop[second % LOOP_S * stream.rate_hz :][: stream.rate_hz]
                writer.add(samples(stream, second * stream.rate_hz, rows))
            writer.flush()
    return path


def cpu_s(command, path, source):
    out = () if command == "score" else ("--out", str(path.parent / "out"), "--force")
    words = [*command.split(), str(path), "--source", source, *out]
    done = subprocess.run([sys.executable, "-c", MEASURED, *words], capture_output=True, check=True)
    return float(done.stdout.split()[-2])


def main():
    options = parser(__doc__)
    options.add_argument("--minutes", nargs="+", type=int, default=[6, 60])
    given = options.parse_args()
    rows = []
    for source, names in RECORDINGS.items():
        for minutes in given.minutes:
            with tempfile.TemporaryDirectory() as folder:
                path = record(Path(folder) / "long.padgate", names, minutes)
                replay_s, *others_s = (cpu_s(command, path, source) for command in COMMANDS)
            rows.append(
                (", ".join(names), minutes, f"{replay_s:.1f} s", *(f"{s / replay_s:.1f}" for s in others_s))
            )
    head = ("channels", "minutes", *(f"`{command.split()[0]}`" for command in COMMANDS))
    publish("commands", head, rows, given.write, PAGE.with_name("recordings.md"))


if __name__ == "__main__":
    main()
