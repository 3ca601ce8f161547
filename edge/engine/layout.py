"""What a profile's devices give the pipeline: streams, their rates and their latencies."""

import math

from edge.channels import Stream, grouped
from edge.dsp.decimate import antialias_delay
from edge.engine.settings import Settings
from edge.errors import SettingsError
from edge.hardware.settings import GRID_RATE_HZ, AdcSettings
from edge.messages import StreamInfo

TICK_S = 1 / GRID_RATE_HZ
# The loop wakes this long after each grid time, when an ADS1115 that runs 10% slow has delivered.
TICK_PHASE_S = 0.0017
HANDOVER_S = 0.0003  # a sample takes this long from the end of its conversion to the loop's pipe
WORK_S = 0.0012  # the loop takes this long from waking to the edge
SOUND = "sound"  # the card's name among the devices


def device_of(adc: AdcSettings) -> str:
    return f"{adc.chip} {adc.bus}:{adc.address:#x}"


def devices(settings: Settings) -> dict[str, list[str]]:
    """The channels of each device."""
    found: dict[str, list[str]] = {device_of(adc): list(adc.inputs) for adc in settings.adc}
    if settings.sound:
        found[SOUND] = settings.sound.inputs
    return found


def stream_infos(settings: Settings) -> tuple[StreamInfo, ...]:
    """The streams, in order of their latency."""
    if not settings.channels:
        raise SettingsError(f"board {settings.name!r} has no input; add a [sound] or an [[adc]] table")
    infos = []
    for channels in grouped(settings.channels):
        chips = [adc for adc in settings.adc if set(adc.inputs) & set(channels)]
        if (card := settings.sound) and set(card.inputs) & set(channels):
            if chips:
                raise SettingsError(
                    f"{' and '.join(channels)} are read together, so they cannot be split between the card "
                    "and an ADC; put both on one of them"
                )
            delay_ms = 1e3 * antialias_delay(card.rate_hz / GRID_RATE_HZ) / card.rate_hz
            infos.append(StreamInfo(channels, GRID_RATE_HZ, card.latency_ms, delay_ms, SOUND, "FS"))
        else:
            rate_hz, latency_ms = min(adc.grid_rate_hz for adc in chips), max(map(_latency_ms, chips))
            first = next(adc for adc in chips if channels[0] in adc.inputs)
            # A conversion is the mean over its period, and is stamped with its end.
            infos.append(
                StreamInfo(channels, rate_hz, latency_ms, 500 / first.rate_hz, device_of(first), "V")
            )
    return tuple(sorted(infos, key=lambda info: info.latency_ms))


def streams(settings: Settings) -> list[Stream]:
    return [Stream(info.channels, info.rate_hz, info.latency_ms / 1e3) for info in stream_infos(settings)]


def _latency_ms(adc: AdcSettings) -> float:
    ticks = max(0, math.ceil((adc.sweep_s + HANDOVER_S - TICK_PHASE_S) / TICK_S))
    return adc.latency_ms or round(1e3 * (ticks * TICK_S + TICK_PHASE_S + WORK_S), 3)
