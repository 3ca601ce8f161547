"""A thread for all that can block: the log, saving settings, starting processes."""

import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeAlias

from edge.hardware import realtime

EVERY_S = 0.1
Chore: TypeAlias = Callable[[], None]


class Chores(threading.Thread):
    """Runs `rounds` a few times a second, and each chore handed to `do` once, in order."""

    def __init__(self, rounds: Sequence[Chore] = (), promote: bool = False) -> None:
        super().__init__(daemon=True)
        self._rounds, self._promote = rounds, promote
        self._queue: deque[Chore] = deque(maxlen=1000)  # a stuck disk must not eat the memory
        self._ending = threading.Event()

    def do(self, chore: Chore) -> None:
        self._queue.append(chore)

    def log(self, text: str) -> None:
        self.do(lambda: _print(text))

    def run(self) -> None:
        if self._promote:  # so that no other program can put it aside while it holds the interpreter
            realtime.promote_thread(realtime.CHORE_PRIORITY)
        while not self._ending.wait(EVERY_S):
            self._queue.extend(self._rounds)
            self._work()
        self._work()

    def close(self) -> None:
        self._ending.set()
        self.join(5)

    def _work(self) -> None:
        while self._queue:
            try:
                self._queue.popleft()()
            except Exception:
                _print(traceback.format_exc().rstrip())


def _print(text: str) -> None:
    with suppress(OSError, ValueError):  # a log that is full or closed is no reason to stop
        print("padgate:", text, file=sys.stderr, flush=True)
