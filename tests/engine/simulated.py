"""The real loop, box, socket and mock pin, in simulated time and one process."""

import json
import math
import os
import socket
from functools import partial

import numpy as np

from edge import schema
from edge.channels import CHANNELS
from edge.engine import layout
from edge.engine.box import Box
from edge.engine.loop import Loop
from edge.engine.processes import RecorderProcess
from edge.engine.pulser import Pulser
from edge.engine.server import Server
from edge.engine.settings import load_board
from edge.engine.store import SavedChanges
from edge.engine.transport import SAMPLE, Demand, Outlet
from edge.hardware.line import Panel, TriggerLine
from edge.sim.devices.wire import Wire, mock_pins, send_sync
from edge.sim.world import World
from tests.hardware.simulated import SimulatedClock

ECG_ONLY = {"sound": None, "adc": [{"inputs": {"ecg": "A0"}}], "gate.source": "ecg", "gate.armed": True}
RECORD = np.dtype([("number", "<u4"), ("row", "<u8"), ("value", "<f4")])
assert RECORD.itemsize == SAMPLE.size


def send(outlet, row, values):
    outlet.put(row, values)
    if (next_s := (row + 1) / outlet.rate_hz) > outlet.wanted_s:
        outlet.flush(next_s)


class SimulatedEngine:
    def __init__(self, folder, values, store=None):
        self.settings = settings = schema.changed(load_board("virtual"), values)
        self.clock, self.wire = SimulatedClock(), Wire.create()
        self.world = World(settings.virtual, partial(self.wire.rises_s, self.clock.epoch))
        self.log, self.fed, self.reads, self._synced_s = [], 0, 0, 0.0
        self.store = store or SavedChanges(folder, load_board("virtual"))
        self.reports = {}
        self.pins = mock_pins(settings.line.pin, self.wire, self.clock)
        self._line = line = TriggerLine(settings.line, settings.gate.polarity, self.pins)
        self.server = Server(folder / "s")
        pulser = Pulser(line, self.clock, settings.engine.late_ms / 1e3)
        recording = RecorderProcess(folder / "s", folder)
        self._panel, self._demand = Panel(settings.line, self.pins, self.clock), Demand()
        parts = (pulser, self._panel, self._demand, self.reports, recording, self.store)
        self.box = Box(settings, self.clock, *parts, self.log.append)
        self._feeds = [(s, self.world.feed(s.channels, s.rate_hz)) for s in layout.streams(settings)]
        self._tenth, self._times_s, self._data, self._at = 0, np.zeros(0), b"", 0
        self._peers, self.outlets, self._pipe = [], {}, os.pipe2(os.O_NONBLOCK)
        self.loop = Loop(self.box, self._read, self.server, self._feed)
        for stream, _ in self._feeds:
            for name in stream.channels:
                outlet = Outlet(self._pipe[1], self._demand, [name], stream.rate_hz)
                self.outlets[CHANNELS.index(name)] = partial(send, outlet)

    def run(self, until_s):
        self.loop._until_s = math.inf
        self.loop.run(until_s)

    def wait(self, seconds):
        self.run(self.clock.now() + seconds)

    def connect(self):
        peer = socket.socket(socket.AF_UNIX)
        peer.connect(str(self.server.path))
        peer.setblocking(False)
        self._peers.append(peer)
        return peer

    def ask(self, request, peer=None):
        """Sends a dict or raw bytes, and returns the first line of the answer."""
        with self.connect() if peer is None else peer.dup() as own:
            own.sendall(request if isinstance(request, bytes) else json.dumps(request).encode() + b"\n")
            self.wait(0.15)
            return json.loads(own.recv(2**20).splitlines()[0])

    def edges(self, level):
        return np.array([time_s for time_s, to in self.wire.since(0) if to == level])

    def close(self):
        for thing in (*self._peers, self.server, self._panel, self._line, self.pins, self.store):
            thing.close()
        for handle in (*self._pipe, self._demand.handle):
            os.close(handle)

    def _feed(self):
        self.fed += 1

    def _read(self):
        """Each sample is at its outlet a millisecond after its time."""
        self.reads += 1
        self.store.tend()
        if self.world.scanner and self.settings.line.sync_pin and self.clock.now() > self._synced_s + 0.02:
            for _ in self.world.scanner.syncs(self._synced_s, now_s := self.clock.now()):
                send_sync(self.pins, self.settings.line.sync_pin)
            self._synced_s = now_s
        while True:
            stop = int(self._times_s.searchsorted(self.clock.now() - 0.001))
            for number, row, value in SAMPLE.iter_unpack(
                self._data[self._at * SAMPLE.size : stop * SAMPLE.size]
            ):
                self.outlets[number](row, (value,))
            self._at = stop
            if stop < len(self._times_s):
                break
            self._draw_tenth()
        try:
            return os.read(self._pipe[0], 2**16)
        except BlockingIOError:
            return b""

    def _draw_tenth(self):
        times_s, records = [], []
        for stream, feed in self._feeds:
            rows = np.arange(*(round(n * stream.rate_hz / 10) for n in (self._tenth, self._tenth + 1)))
            for name, values in zip(stream.channels, feed.read(count := len(rows)).T, strict=True):
                times_s.append(rows / stream.rate_hz)
                records.append(
                    np.rec.fromarrays([np.full(count, CHANNELS.index(name)), rows, values], RECORD)
                )
        order = np.argsort(np.concatenate(times_s), kind="stable")
        self._times_s, self._data = np.concatenate(times_s)[order], np.concatenate(records)[order].tobytes()
        self._tenth, self._at = self._tenth + 1, 0
