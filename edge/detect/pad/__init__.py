"""The default pad detector. docs/pad.md gives the method."""

from edge.detect.pad.detector import PadDetector

__all__ = ["PadDetector"]
