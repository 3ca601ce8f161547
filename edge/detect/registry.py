"""Finds a detector by its name in the settings, and imports no other."""

from importlib import import_module

from edge.detect.detector import Detector

_DETECTORS = {
    "template": ("pad", "PadDetector"),
    "martinek": ("martinek", "MartinekDetector"),
    "upstroke": ("ecg", "EcgDetector"),
    "pan-tompkins": ("pan_tompkins", "PanTompkinsDetector"),
    "kurtosis": ("kurtosis", "KurtosisDetector"),
    "upslope": ("ppg", "PpgDetector"),
}


def make_detector(name: str, rate_hz: float, channels: int) -> Detector:
    module, kind = _DETECTORS[name]
    detector: Detector = getattr(import_module(f"edge.detect.{module}"), kind)(rate_hz, channels)
    return detector
