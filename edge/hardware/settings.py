"""The [sound], [[adc]] and [line] tables say what is fitted; [virtual] describes a simulated board."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from edge.channels import PARTNERS, ChannelName
from edge.errors import SettingsError
from edge.sensors import SENSORS

GRID_RATE_HZ = 500.0  # channels reach the pipeline at this rate, or at a half or a quarter of it
# These channels get half of the grid's rate, or a quarter on a multiplexed chip.
SLOW_CHANNELS = {name for name, sensor in SENSORS.items() if sensor.least_rate_hz < 100}
CLOCK_TOLERANCE = 0.1  # the ADS1x15's oscillator may be off by this share (TI SBAS444E)
SINGLE_SHOT_WIRE_S = 0.00035  # the time to start, poll and read one conversion on a 400 kHz bus
DATA_RATES_HZ = {
    "ads1115": (8, 16, 32, 64, 128, 250, 475, 860),
    "ads1015": (128, 250, 490, 920, 1600, 2400, 3300),
}
Pin = Annotated[int, Meta(ge=0, le=27)]  # BCM number
Input = Literal["A0", "A1", "A2", "A3", "A0-A1", "A0-A3", "A1-A3", "A2-A3"]


class SoundSettings(Struct, frozen=True, forbid_unknown_fields=True):
    device: str  # part of the card's name; its number changes
    rate_hz: Literal[44100, 48000] = 48000
    # The channel on each side. If neither is named, the card has the pad, as the next two keys say.
    left: ChannelName | None = None
    right: ChannelName | None = None
    channels: Literal[1, 2] = 2
    pad_on: Literal["left", "right"] = "left"  # the reference circuit is on the other side
    block_ms: Annotated[float, Meta(ge=1, le=2)] = 2.0
    latency_ms: Annotated[float, Meta(ge=3, le=200)] = 7.5  # from a deciding sample to its edge

    def __post_init__(self) -> None:
        if self.left and self.left == self.right:
            raise SettingsError(f"{self.left} is on both sides of the card; set sound.right = none")
        if self.right and self.channels == 1:
            raise SettingsError("one channel has no right side; set sound.channels = 2, or use sound.left")

    @property
    def sides(self) -> dict[str, int]:
        """The column of each channel in the card's frames. A mono card gives the first of them."""
        if self.left or self.right:
            named = {name: side for side, name in enumerate((self.left, self.right)) if name}
            return dict(sorted(named.items(), key=lambda item: item[0] in PARTNERS.values()))
        side = int(self.pad_on == "right")
        return {"pad": side, "pad_ref": 1 - side} if self.channels == 2 else {"pad": 0}

    @property
    def inputs(self) -> list[str]:
        return list(self.sides)


class AdcSettings(Struct, frozen=True, forbid_unknown_fields=True):
    inputs: dict[ChannelName, Input]  # one runs in continuous mode; several are multiplexed
    chip: Literal["ads1115", "ads1015"] = "ads1115"
    bus: Annotated[int, Meta(ge=0, le=99)] = 1
    address: Annotated[int, Meta(ge=0x48, le=0x4B)] = 0x48
    range_mv: Literal[6144, 4096, 2048, 1024, 512, 256] = 4096
    # Where a single-ended input's amplifier saturates: at its supply, unless it cannot swing that far.
    rail_low_v: Annotated[float, Meta(ge=0, le=5.5)] = 0.0
    rail_high_v: Annotated[float, Meta(ge=0, le=5.5)] = 3.3
    rate_hz: Literal[128, 250, 475, 490, 860, 920, 1600, 2400, 3300] = 860  # the chip's conversions
    ready_pin: Pin | None = None  # wired to ALERT/RDY; without it the chip is polled
    latency_ms: Annotated[float, Meta(ge=2, le=200)] | None = None  # by default, the least that fits

    def __post_init__(self) -> None:
        rates = DATA_RATES_HZ[self.chip]
        if self.rate_hz not in rates:
            near = min(rates, key=lambda rate: abs(rate - self.rate_hz))
            raise SettingsError(f"an {self.chip} has no adc.rate_hz = {self.rate_hz}; the nearest is {near}")
        if self.rail_high_v <= self.rail_low_v:
            raise SettingsError("adc.rail_high_v must lie above adc.rail_low_v; the usual ones are 3.3 and 0")
        if not 1 <= len(self.inputs) <= 4:
            raise SettingsError('adc.inputs needs one to four channels, such as { ecg = "A0" }')
        if len(self.inputs) > 1 and self.sweep_s > 4 / GRID_RATE_HZ:
            raise SettingsError(f"adc.rate_hz = {self.rate_hz} is too slow for its inputs; use {rates[-1]}")

    @property
    def label(self) -> str:
        return f"the {self.chip.upper()} at {self.address:#x} on I2C bus {self.bus}"

    @property
    def absent(self) -> str:
        return f"no answer from {self.label}; check its power, SDA, SCL and ADDR"

    @property
    def stuck(self) -> str:
        return f"{self.label} never finishes a conversion; check adc.chip and its power"

    @property
    def slow(self) -> bool:
        return set(self.inputs) <= SLOW_CHANNELS

    @property
    def sweep_s(self) -> float:
        """The longest time that it takes to sample every input once."""
        conversion_s = (1 + CLOCK_TOLERANCE) / self.rate_hz
        return (
            conversion_s if len(self.inputs) == 1 else len(self.inputs) * (conversion_s + SINGLE_SHOT_WIRE_S)
        )

    @property
    def grid_rate_hz(self) -> float:
        """The rate at which its channels reach the pipeline: what they need, if the chip can give that."""
        least = (4 if len(self.inputs) > 1 else 2) if self.slow else 1
        return GRID_RATE_HZ / next((n for n in (1, 2) if n >= least and self.sweep_s <= n / GRID_RATE_HZ), 4)


class LineSettings(Struct, frozen=True, forbid_unknown_fields=True):
    pin: Pin = 17
    backend: Literal["lgpio", "serial", "mock"] = "lgpio"
    port: str | None = None  # the serial port's device
    signal: Literal["byte", "rts", "dtr"] = "byte"
    value: Annotated[int, Meta(ge=1, le=255)] = 1  # the byte that starts a pulse; a zero ends it
    baud: Annotated[int, Meta(ge=1200, le=12_000_000)] = 115200
    mock_log: str | None = None  # a file that keeps the mock pin's last edges
    chip: str | None = None  # the GPIO chip's label; default: the one of the Pi's header
    led_pin: Pin | None = None
    button_pin: Pin | None = None  # wired to ground; a press arms or disarms
    sync_pin: Pin | None = None  # the scanner's own trigger output
    sync_edge: Literal["rising", "falling", "both"] = "rising"  # a converter that toggles needs both

    def __post_init__(self) -> None:
        if self.backend == "serial" and not self.port:
            raise SettingsError('a serial line needs line.port; set it to a device such as "/dev/ttyUSB0"')

    @property
    def label(self) -> str:
        return f"{self.port} ({self.signal})" if self.backend == "serial" else f"GPIO{self.pin}"

    @property
    def pins(self) -> list[int]:
        """The GPIO pins in use."""
        trigger = None if self.backend == "serial" else self.pin
        return [pin for pin in (trigger, self.led_pin, self.button_pin, self.sync_pin) if pin is not None]

    def opening_pulses(self, polarity: str) -> bool:
        """Linux asserts RTS and DTR as it opens a new port. That is a pulse if the line rests dropped."""
        return self.backend == "serial" and self.signal != "byte" and polarity == "high"


class Fault(Struct, frozen=True, forbid_unknown_fields=True):
    """A device failure to rehearse."""

    kind: Literal[
        "sound-dies",
        "sound-freezes",
        "sound-overflow",
        "sound-backlog",
        "sound-stall",
        "i2c-errors",
        "chip-gone",
        "chip-reset",
    ]
    at_s: Annotated[float, Meta(ge=0)]
    for_s: Annotated[float, Meta(ge=0)] = 1.0
    address: int = 0x48  # of the chip, for the I2C kinds


class VirtualSettings(Struct, frozen=True, forbid_unknown_fields=True):
    # The world
    seed: Annotated[int, Meta(ge=0)] = 0
    heart_rate_bpm: Annotated[float, Meta(ge=20, le=250)] = 72.0
    breath_rate_bpm: Annotated[float, Meta(ge=4, le=40)] = 14.0
    scanner: bool = True  # sequences start and stop
    field_t: Annotated[float, Meta(ge=0, le=14)] = 0.0  # adds the MHD voltage to the ECG
    record: str | None = None  # a recording to play instead
    record_rate_hz: Annotated[float, Meta(ge=1, le=1e6)] | None = None  # if it states none
    record_roles: dict[ChannelName, str] = {}  # its channels by name or number, as --channel gives them
    taps: bool = False  # someone taps the pad once a second, beside the reference microphone
    drill: Literal["none", "movement", "tube-off", "lead-off", "outside-bore"] = (
        "none"  # a mishap to practise on
    )
    generator_hz: Annotated[float, Meta(ge=0, le=10)] = 0.0  # a square wave on the ADC's inputs instead
    # The board's analogue side
    sound_highpass_hz: Annotated[float, Meta(ge=0, le=100)] = 0.3
    sound_swapped: bool = False
    adc_gain: Annotated[float, Meta(ge=0, le=1000)] = 1.0  # of the amplifiers, which saturate at the supply
    i2c_hz: Annotated[float, Meta(ge=1e4, le=4e6)] | None = None  # the bus's clock; default: it takes no time
    # The engine cannot know the following, so calibration has to find them.
    tube_delay_ms: Annotated[float, Meta(ge=0, le=200)] = 0.0  # from the pad to its microphone
    sound_delay_ms: Annotated[float, Meta(ge=0, le=200)] = 0.0
    adc_delay_ms: Annotated[float, Meta(ge=0, le=200)] = 0.0
    output_delay_ms: Annotated[float, Meta(ge=0, le=200)] = 0.0
    sound_drift_ppm: Annotated[float, Meta(ge=-1000, le=1000)] = 50.0
    adc_drift_percent: Annotated[float, Meta(ge=-10, le=10)] = 2.0
    loopback: tuple[ChannelName, ...] = ()  # inputs wired to the trigger output instead of the patient
    faults: tuple[Fault, ...] = ()
