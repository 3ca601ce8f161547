"""Runs a recording through the pipeline as fast as it goes."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from edge.channels import Stream, grouped
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.engine.pipeline import Pipeline
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.records.record import Record

SLICE_S = 5.0


def replay(
    record: Record,
    gate: GateSettings,
    detect: DetectSettings | None = None,
    channels: Iterable[str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Beat | Health | Trigger]:
    """All that the pipeline makes of `channels` (default: all), in order of time."""
    streams = [Stream(group, record.roles[group[0]].rate_hz) for group in grouped(channels or record.roles)]
    pipeline = Pipeline(streams, gate, detect or DetectSettings())
    for n in range(math.ceil(record.seconds / SLICE_S)):
        blocks = {}
        for stream in streams:
            start, stop = (math.ceil(k * SLICE_S * stream.rate_hz) for k in (n, n + 1))
            blocks[stream.name] = np.column_stack(
                [record.roles[name].read(start, stop) for name in stream.channels]
            )
        yield from pipeline.run(blocks)
        if progress:
            progress(min(record.seconds, (n + 1) * SLICE_S))
