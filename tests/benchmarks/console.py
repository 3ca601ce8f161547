"""The console's frame rate, CPU time and output, on a pseudo-terminal against the virtual board.

Run it as `python -m tests.benchmarks.console`.
"""

import fcntl
import os
import struct
import subprocess
import sys
import termios
import time
from contextlib import suppress
from pathlib import Path

from edge import schema
from edge.console.app import Console
from edge.console.glyphs import GLYPHS
from edge.engine.launch import launched
from edge.engine.settings import load_board

SETTLE_S, MEASURE_S = 3.0, 15.0
CASES = ((80, 24, "braille"), (200, 50, "braille"), (240, 67, "linux"))  # the last is a 1080p text console


class Measured(Console):
    painted = 0

    def post_display_hook(self):
        self.painted += 1

    def on_ready(self):
        self.set_timer(SETTLE_S, self.begin)

    def begin(self):
        self.painted, start_s, start_cpu_s = 0, time.monotonic(), time.process_time()

        def end():
            took_s = time.monotonic() - start_s
            self.exit((self.painted / took_s, (time.process_time() - start_cpu_s) / took_s))

        self.set_timer(MEASURE_S, end)


def measure(socket, columns, rows, glyphs):
    ours, theirs = os.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))
    child = subprocess.Popen(
        [sys.executable, "-m", __spec__.name, str(socket), glyphs],
        stdin=theirs,
        stderr=theirs,
        stdout=subprocess.PIPE,
        env=os.environ | {"TERM": "xterm-256color", "COLUMNS": str(columns), "LINES": str(rows)},
    )
    os.close(theirs)
    written = 0
    with suppress(OSError):  # Linux's way to say that the child has closed its end
        while data := os.read(ours, 2**16):
            written += len(data)
    os.close(ours)
    frames_hz, share = map(float, child.communicate()[0].split())
    return frames_hz, share, written / (SETTLE_S + MEASURE_S)


def main():
    with launched(schema.changed(load_board("virtual"), {"gate.armed": True})) as socket:
        time.sleep(20)  # until the beat is learned and the screen is full
        print("| terminal | glyphs | frames a second | share of a core | output |\n|---|---|---|---|---|")
        for columns, rows, glyphs in CASES:
            frames_hz, share, byte_rate = measure(socket, columns, rows, glyphs)
            figures = f"{frames_hz:.1f} | {share:.1%} | {byte_rate / 1e3:.0f} kB/s"
            print(f"| {columns}x{rows} | {glyphs} | {figures} |")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(*Measured(Path(sys.argv[1]), GLYPHS[sys.argv[2]]).run(mouse=False))
    else:
        main()
