"""Starts and ends the recorder and the judge of the scans, which listen from processes of their own."""

import os
import subprocess
import time
from collections.abc import Callable
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import NamedTuple

import msgspec

from edge.engine.capture import start_module
from edge.files import make_folder
from edge.messages import ScanVerdict

END_S = 3.0
JUDGE = "edge.analysis.judge"
JUDGE_AGAIN_S = 10.0  # after it has failed


class _File(NamedTuple):
    path: Path
    since_s: float  # on the engine's timebase


class RecorderProcess:
    """The loop says what it wants and reads `problem`. `tend` does the rest, on the disk's thread."""

    def __init__(self, socket: Path, folder: Path, first: Path | None = None, study: str = "") -> None:
        self.problem, self.study = "", study
        self._socket, self._folder = socket, folder
        self._wanted = _File(first, 0.0) if first else None
        self._writing: _File | None = None
        self._numbers = count(1)
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def wanted(self) -> Path | None:
        return file.path if (file := self._wanted) else None

    def want(self, on: bool, now_s: float) -> None:
        self._wanted = (self._wanted or self._new_file(self._folder, now_s)) if on else None

    def new_patient(self, study: str, now_s: float) -> None:
        """No file holds two patients. The next one lies beside the last."""
        self.study = study
        if path := self.wanted:
            self._wanted = self._new_file(path.parent, now_s)

    def _new_file(self, folder: Path, now_s: float) -> _File:
        # The number keeps names apart within a second, and when the wall clock is set back.
        name = f"{datetime.now():%Y%m%d-%H%M%S}-{next(self._numbers)}.padgate"
        return _File(folder / (f"{self.study}-{name}" if self.study else name), now_s)

    def tend(self) -> None:
        wanted = self._wanted
        if self._process and (wanted != self._writing or self._process.poll() is not None):
            self._end(asked=wanted != self._writing)
        elif wanted and not self._process:
            self._start(wanted)

    def close(self) -> None:
        if self._process:
            self._end(asked=True)

    def _start(self, file: _File) -> None:
        path = file.path
        try:
            make_folder(path.parent)
        except OSError as error:
            self._fail(f"cannot make {path.parent}: {error.strerror}; check engine.recordings")
            return
        words = ("--socket", str(self._socket), "--out", str(path), "--since-s", str(file.since_s))
        self._process = start_module(
            "edge.engine.recorder", *words, stderr=subprocess.PIPE, start_new_session=True
        )
        self._writing = file

    def _end(self, asked: bool) -> None:
        process, self._process = self._process, None
        assert process
        process.terminate()
        try:
            said = process.communicate(timeout=END_S)[1].decode(errors="replace").strip().splitlines()
        except subprocess.TimeoutExpired:
            process.kill()
            said = ["the disk is too slow; check it, or record to another"]
        if not asked:
            self._fail(
                said[-1].removeprefix("padgate: ") if said else "the recorder was ended; start it again"
            )
        elif said:
            self.problem = f"the recording did not end cleanly: {said[-1]}"

    def _fail(self, cause: str) -> None:
        self._wanted = None
        self.problem = f"the recording stopped, and triggers go on: {cause}"


class JudgeProcess:
    """Passes on the verdicts that the judge prints. `tell` gets None when the judge has failed."""

    def __init__(self, socket: Path, tell: Callable[[ScanVerdict | None], None]) -> None:
        self._socket, self._tell = socket, tell
        self._process: subprocess.Popen[bytes] | None = None
        self._unread, self._start_at = b"", 0.0

    def tend(self, armed: bool) -> None:
        """Without pulses there is nothing to judge, so the judge starts when the box is first armed."""
        if self._process and self._process.stdout:
            ended = self._process.poll() is not None
            *lines, self._unread = (self._unread + (self._process.stdout.read() or b"")).split(b"\n")
            for line in lines:
                self._tell(msgspec.json.decode(line, type=ScanVerdict))
            if ended:
                self.close()
                self._tell(None)
                self._unread, self._start_at = b"", time.monotonic() + JUDGE_AGAIN_S
        elif armed and time.monotonic() >= self._start_at:
            self._process = start_module(
                JUDGE, str(self._socket), stdout=subprocess.PIPE, start_new_session=True
            )
            assert self._process.stdout
            os.set_blocking(self._process.stdout.fileno(), False)

    def close(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            process.communicate()
