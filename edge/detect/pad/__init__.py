"""The default pad detector."""

from edge.detect.martinek import MartinekDetector as PadDetector

__all__ = ["PadDetector"]
