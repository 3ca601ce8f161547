"""The process that writes a recording: python -m edge.engine.recorder --socket PATH --out FILE.

It exits with 0 on SIGTERM and when the engine ends, and otherwise with 1 and one line for the operator.
"""

import argparse
import errno
import queue
import signal
import sys
import threading
import time
from pathlib import Path

from edge.engine.client import Client
from edge.errors import EngineError, PadgateError, RecordError
from edge.formats.padgate import FRAME_S, RecordingWriter
from edge.messages import HISTORY_S, Subscribe, Telemetry

SYNC_EVERY_S = 0.5  # together with FRAME_S, this keeps the loss in a power cut under a second
DRAIN_S = 0.2  # after SIGTERM, the recorder waits this long for what the engine has already sent
SILENCE_S = 30.0
_MOST_WAITING = 20_000  # so many messages bridge minutes of a stalled disk, in some tens of megabytes


def record(socket: Path, out: Path, since_s: float, stop: threading.Event) -> None:
    client = Client(socket, SILENCE_S)
    status = client.ask(Subscribe(("samples", "events"), HISTORY_S))  # the writer drops what is too old
    # A thread of its own listens, so that a slow disk does not make the engine drop us.
    inbox: queue.Queue[Telemetry | EngineError] = queue.Queue(_MOST_WAITING)
    threading.Thread(target=_listen, args=(client, inbox), daemon=True).start()
    with RecordingWriter(out, status, since_s) as writer:
        parted = _copy(inbox, writer, stop)
    if parted and not stop.is_set() and _still_runs(socket, status.started):
        raise RecordError(f"the engine dropped the recorder of {out} as too slow; use a faster disk")
    if writer.lost_s:
        raise RecordError(
            f"{out} lacks {writer.lost_s:.1f} s, as the recorder fell behind; use a faster disk"
        )


def _listen(client: Client, inbox: "queue.Queue[Telemetry | EngineError]") -> None:
    try:
        while True:
            inbox.put(client.receive())
    except EngineError as error:
        inbox.put(error)


def _copy(
    inbox: "queue.Queue[Telemetry | EngineError]", writer: RecordingWriter, stop: threading.Event
) -> bool:
    """Write until told to stop or until the connection ends. Returns True in the second case."""
    flushed = synced = time.monotonic()
    leave = None
    while leave is None or time.monotonic() < leave or not inbox.empty():
        try:
            message = inbox.get(timeout=DRAIN_S / 4)
        except queue.Empty:
            pass
        else:
            if isinstance(message, EngineError):
                return True
            writer.add(message)
        now = time.monotonic()
        if leave is None and stop.is_set():
            leave = now + DRAIN_S
        if now - flushed >= FRAME_S:
            writer.flush()
            if now - synced >= SYNC_EVERY_S:
                writer.sync()
                synced = now
            flushed = time.monotonic()
    return False


def _still_runs(socket: Path, started: str) -> bool:
    try:
        with Client(socket, timeout_s=2.0) as client:
            return client.status().started == started
    except EngineError:
        return False


def main() -> int:
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    parser = argparse.ArgumentParser(prog="python -m edge.engine.recorder", description=__doc__)
    parser.add_argument("--socket", type=Path, required=True, help="the engine's socket")
    parser.add_argument("--out", type=Path, required=True, help="a new file, ending .padgate")
    parser.add_argument("--since-s", type=float, default=0.0, help="when to begin, in the engine's time")
    given = parser.parse_args()
    try:
        record(given.socket, given.out, given.since_s, stop)
    except PadgateError as error:
        problem = str(error)
    except FileExistsError as error:
        problem = f"{error.filename} exists, and is never overwritten; choose another name"
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            problem = f"the disk of {given.out} is full; free some space and record again"
        else:
            problem = f"cannot write {given.out}: {error.strerror}; check the disk and its rights"
    else:
        return 0
    print(" ".join(problem.split()), file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
