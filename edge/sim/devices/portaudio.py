"""As much of the sounddevice module as the engine uses, with one virtual card."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeAlias

from edge.hardware.cards import Card
from edge.hardware.clock import Clock
from edge.hardware.settings import Fault

# Endless blocks of float32 frames, from the rate, the start time, frames a block and channels.
Opener: TypeAlias = Callable[[float, float, int, int], Iterator[bytes]]
BACKLOG_S = 0.3


class VirtualPortAudio:
    PortAudioError = OSError

    def __init__(
        self, name: str, opener: Opener, clock: Clock, drift: float, faults: Sequence[Fault]
    ) -> None:
        self.opener, self.clock, self.drift = opener, clock, drift
        self._name = name
        self._faults = [fault for fault in faults if fault.kind.startswith("sound")]

    def fault(self) -> Fault | None:
        if not self._faults:
            return None
        now_s = self.clock.now()
        return next((fault for fault in self._faults if 0 <= now_s - fault.at_s < fault.for_s), None)

    def cards(self) -> list[Card]:
        """A card that was pulled out comes back under the next number, as a USB card may."""
        if (fault := self.fault()) and fault.kind == "sound-dies":
            return []
        pulled = sum(fault.kind == "sound-dies" and fault.at_s < self.clock.now() for fault in self._faults)
        return [Card(pulled, 0, "USB PnP Sound Device", "Device", "USB Audio", self._name)]

    def query_devices(self) -> list[dict[str, Any]]:
        """PortAudio drops from the PCM's name the words that the card's has."""
        return [
            {"name": "HDMI (hw:9,0)", "max_input_channels": 0},
            *({"name": f"{it.name}: Audio ({it.address})", "max_input_channels": 2} for it in self.cards()),
        ]

    def RawInputStream(self, **options: Any) -> "VirtualStream":
        return VirtualStream(
            self, *(options[key] for key in ("samplerate", "channels", "blocksize", "latency"))
        )


class VirtualStream:
    """A blocking stream. As with ALSA, an overflow drops all that the buffer held."""

    def __init__(
        self, library: VirtualPortAudio, rate_hz: float, channels: int, frames: int, latency_s: float
    ) -> None:
        self._library, self._clock, self._channels, self._frames = library, library.clock, channels, frames
        self._rate_hz = rate_hz * (1 + library.drift)
        self._latency_s = latency_s  # how long a block may wait before the buffer overflows
        self._count = 0  # frames read or lost
        self._overflowed = False
        self._behind_s = 0.0

    def start(self) -> None:
        self._start_s = self._clock.now()
        self._blocks = self._library.opener(self._rate_hz, self._start_s, self._frames, self._channels)

    @property
    def read_available(self) -> int:
        self._suffer()
        return 0 if self._behind_s else max(0, self._taken(self._clock.now()) - self._count)

    def read(self, frames: int) -> tuple[bytes, bool]:
        due_s = self._start_s + (self._count + frames - 1) / self._rate_hz
        self._clock.sleep_until(due_s)
        if self._behind_s:
            self._clock.sleep_until(due_s + self._behind_s)
        overflowed, self._overflowed = self._overflowed, False
        return self._draw(frames), overflowed

    def _taken(self, time_s: float) -> int:
        return int((time_s - self._start_s) * self._rate_hz + 1.001) // self._frames * self._frames

    def _draw(self, frames: int) -> bytes:
        self._count += frames
        return b"".join(islice(self._blocks, frames // self._frames))

    def _suffer(self) -> None:
        fault, self._behind_s = self._library.fault(), 0.0
        kind = fault.kind if fault else ""
        if kind == "sound-dies":
            raise OSError("Unanticipated host error")
        while kind == "sound-freezes":
            self._clock.sleep_until(self._clock.now() + 1)
        if kind == "sound-backlog":  # a sound server's own buffer has no end
            self._behind_s, self._latency_s = BACKLOG_S, math.inf
        elif fault:
            self._clock.sleep_until(fault.at_s + fault.for_s)
        waiting = self._taken(self._clock.now()) - self._count
        if kind == "sound-overflow" or waiting > self._latency_s * self._rate_hz + self._frames:
            self._overflowed = True
            self._draw(max(0, waiting))
