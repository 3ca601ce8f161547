"""Starts the engine's child processes, listens to them, and starts them again when they fail.

They read the devices, write the recording and judge the scans. Every `tend` here can block, so none of them
is called by the loop.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from edge.engine import layout
from edge.engine.settings import Settings
from edge.engine.transport import SAMPLE, Demand
from edge.engine.worker import DeviceReport, Job
from edge.files import make_folder
from edge.hardware.clock import Clock
from edge.hardware.devices import Devices
from edge.messages import ScanVerdict

START_S = 30.0  # on a busy machine, a capture process may take this long to give its first report
SILENCE_S = 3.0  # after that, it counts as hung when it has been silent for this long
RESTART_AFTER_S = 0.5
READ_BYTES = 4096 * SAMPLE.size
END_S = 3.0  # the recorder has this long to finish its file
JUDGE = "edge.analysis.judge"
JUDGE_AGAIN_S = 10.0  # a judge that has failed is started again after this time


def start_module(module: str, *arguments: str, **options: Any) -> "subprocess.Popen[bytes]":
    """Run a module of this package. -P keeps a folder named `edge` in the working one from standing in."""
    return subprocess.Popen([sys.executable, "-P", "-m", module, *arguments], **options)


class _Reporter:
    """A child process that prints one report a line."""

    def __init__(self, module: str, *arguments: str, **options: Any) -> None:
        pipe = subprocess.PIPE
        self._process = start_module(module, *arguments, stdin=pipe, stdout=pipe, bufsize=0, **options)
        assert self._process.stdin and self._process.stdout
        self._input, self._output, self._unread = self._process.stdin, self._process.stdout, b""
        os.set_blocking(self._output.fileno(), False)

    def read(self) -> tuple[list[bytes], bool]:
        """Return the new lines, and whether the process has ended."""
        ended = self._process.poll() is not None
        *lines, self._unread = (self._unread + (self._output.read() or b"")).split(b"\n")
        return lines, ended

    def send(self, job: Job) -> None:
        with suppress(BrokenPipeError):
            self._input.write(pickle.dumps(job))

    def kill(self) -> None:
        self._process.kill()
        self._input.close()
        self._output.close()
        with suppress(subprocess.TimeoutExpired):  # a process stuck in a driver ends when the driver lets go
            self._process.wait(1)


class _Worker:
    """Looks after one capture process."""

    def __init__(self, job: Job, clock: Clock, reports: dict[str, DeviceReport]) -> None:
        self._job, self._clock, self._reports = job, clock, reports
        self._deadline_s = 0.0  # for the next report, or for the next start
        self.child: _Reporter | None = None

    def tend(self, settings: Settings) -> None:
        now_s, job = self._clock.now(), self._job
        self._job = msgspec.structs.replace(job, settings=settings)
        if not self.child:
            if now_s >= self._deadline_s:
                handles = (job.samples_handle, job.demand_handle, *job.devices.handles)
                self.child = _Reporter("edge.engine.worker", pass_fds=handles)
                self.child.send(self._job)
                self._deadline_s = self._clock.now() + START_S
            return
        if settings.virtual != job.settings.virtual:
            self.child.send(self._job)
        lines, ended = self.child.read()
        for line in lines:
            report = msgspec.json.decode(line, type=DeviceReport)
            if report.running or report.problem:  # until the device says either, its last problem stands
                self._reports[report.device] = report
            self._deadline_s = now_s + SILENCE_S
        if ended or now_s > self._deadline_s:
            self.child.kill()
            self.child, self._deadline_s = None, now_s + RESTART_AFTER_S
            for name in job.device_names:
                last, fate = self._reports[name], "ended" if ended else "hung"
                if last.running or not last.problem:
                    problem = f"the reader of {name} {fate} and is restarted; the log says more"
                    self._reports[name] = DeviceReport(name, problem=problem)


class Capture:
    """The capture processes, and the pipe that carries their samples."""

    def __init__(self, settings: Settings, clock: Clock, devices: Devices) -> None:
        self.reports = {device: DeviceReport(device) for device in layout.devices(settings)}
        self._output, self._input = os.pipe()
        os.set_blocking(self._output, False)
        os.set_blocking(self._input, False)
        self.demand = Demand()
        self._lock = threading.Lock()
        kinds = [sound for sound, fitted in ((True, settings.sound), (False, settings.adc)) if fitted]
        jobs = [Job(it, settings, clock.epoch, self._input, self.demand.handle, devices) for it in kinds]
        self._workers = [_Worker(job, clock, self.reports) for job in jobs]

    def read(self) -> bytes:
        """Never blocks, and returns whole samples, because a write this small is never split."""
        try:
            return os.read(self._output, READ_BYTES)
        except BlockingIOError:
            return b""

    def tend(self, settings: Settings) -> None:
        with self._lock:
            for worker in self._workers:
                worker.tend(settings)

    def close(self) -> None:
        with self._lock:
            while self._workers:
                if child := self._workers.pop().child:
                    child.kill()
        for handle in (self._output, self._input, self.demand.handle):
            os.close(handle)


class _File(NamedTuple):
    path: Path
    since_s: float  # on the engine's timebase


class RecorderProcess:
    """The loop says which file it wants and reads `problem`. `tend` starts and ends the process."""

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
        """No file holds two patients, so the recording goes on in a new file in the same folder."""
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
        self._socket, self._tell, self._start_at = socket, tell, 0.0
        self._child: _Reporter | None = None

    def tend(self, armed: bool) -> None:
        """Without pulses there is nothing to judge, so the judge starts when the box is first armed."""
        if self._child:
            lines, ended = self._child.read()
            for line in lines:
                self._tell(msgspec.json.decode(line, type=ScanVerdict))
            if ended:
                self.close()
                self._tell(None)
                self._start_at = time.monotonic() + JUDGE_AGAIN_S
        elif armed and time.monotonic() >= self._start_at:
            self._child = _Reporter(JUDGE, str(self._socket), start_new_session=True)

    def close(self) -> None:
        if child := self._child:
            self._child = None
            child.kill()
