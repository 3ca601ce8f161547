"""The [sound], [[adc]] and [line] tables: what is fitted, and where."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from edge.channels import ChannelName
from edge.errors import SettingsError

GRID_RATE_HZ = 500.0  # fast channels reach the pipeline at this rate
SLOW_GRID_RATE_HZ = 125.0  # and those of a chip too slow for it, at this
DATA_RATES_HZ = {
    "ads1115": (8, 16, 32, 64, 128, 250, 475, 860),
    "ads1015": (128, 250, 490, 920, 1600, 2400, 3300),
}
Pin = Annotated[int, Meta(ge=0, le=27)]  # BCM number
Input = Literal["A0", "A1", "A2", "A3", "A0-A1", "A0-A3", "A1-A3", "A2-A3"]


class SoundSettings(Struct, frozen=True, forbid_unknown_fields=True):
    device: str  # part of the card's name; its number changes
    rate_hz: Literal[44100, 48000] = 48000
    channels: Literal[1, 2] = 2
    pad_on: Literal["left", "right"] = "left"  # the reference circuit is on the other
    block_ms: Annotated[float, Meta(ge=1, le=2)] = 2.0
    latency_ms: Annotated[float, Meta(ge=3, le=200)] = 7.5  # from a deciding sample to its edge


class AdcSettings(Struct, frozen=True, forbid_unknown_fields=True):
    inputs: dict[ChannelName, Input]  # one runs in continuous mode; several are multiplexed
    chip: Literal["ads1115", "ads1015"] = "ads1115"
    bus: Annotated[int, Meta(ge=0, le=99)] = 1
    address: Annotated[int, Meta(ge=0x48, le=0x4B)] = 0x48
    range_mv: Literal[6144, 4096, 2048, 1024, 512, 256] = 4096
    rate_hz: Literal[128, 250, 475, 490, 860, 920, 1600, 2400, 3300] = 860  # the chip's conversions
    ready_pin: Pin | None = None  # wired to ALERT/RDY; without it the chip is polled
    latency_ms: Annotated[float, Meta(ge=2, le=200)] | None = None  # default: the least its rate allows

    def __post_init__(self) -> None:
        rates = DATA_RATES_HZ[self.chip]
        if self.rate_hz not in rates:
            near = min(rates, key=lambda rate: abs(rate - self.rate_hz))
            raise SettingsError(f"an {self.chip} has no adc.rate_hz = {self.rate_hz}; the nearest is {near}")
        if not 1 <= len(self.inputs) <= 4:
            raise SettingsError('adc.inputs needs one to four channels, such as { ecg = "A0" }')


class LineSettings(Struct, frozen=True, forbid_unknown_fields=True):
    pin: Pin = 17
    backend: Literal["lgpio", "mock"] = "lgpio"
    chip: str | None = None  # the GPIO chip's label; default: the one of the Pi's header
    led_pin: Pin | None = None
    button_pin: Pin | None = None  # to ground; a press arms or disarms
    sync_pin: Pin | None = None  # the scanner's own trigger output
