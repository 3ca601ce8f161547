"""The default ECG detector, which fires on the upstroke of the QRS."""

from edge.detect.ecg.upstroke import EcgDetector

__all__ = ["EcgDetector"]
