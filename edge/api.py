"""The Python names that every later release keeps. All else in `edge` is private and may move."""

from edge import messages
from edge.analysis.replay import replay
from edge.channels import Stream
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.engine.client import Client
from edge.errors import PadgateError
from edge.formats.registry import open_record
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.pipeline import Pipeline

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
