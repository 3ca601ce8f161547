"""The Python names that every later release keeps. All else in `edge` is private and may move."""

from edge.channels import Stream
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.engine import messages
from edge.engine.client import Client
from edge.engine.pipeline import Pipeline
from edge.errors import PadgateError
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.records.reader import open_record
from edge.records.replay import replay

__all__ = [
    "Beat",
    "Client",
    "DetectSettings",
    "GateSettings",
    "Health",
    "PadgateError",
    "Pipeline",
    "Stream",
    "Trigger",
    "messages",
    "open_record",
    "replay",
]
