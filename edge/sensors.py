"""The sensor table. A new sensor is a row here, a detector if it gives beats, and a test."""

from collections.abc import Mapping
from typing import NamedTuple


class Sensor(NamedTuple):
    label: str  # on the screen
    aliases: tuple[str, ...] = ()  # its names in other programs' files, in lower-case letters and digits
    partner: str = ""  # a second channel that is read with it
    cancels: bool = False  # that channel is a noise reference, and not a second lead for the detector
    least_rate_hz: float = 100.0  # a recording needs this rate; under 100 Hz, the ADC also reads it seldom

    # The rest is for a source of beats.
    detectors: Mapping[str, str] = {}  # module:class by the name in [detect]; the first is the default
    working_rate_hz: float = 500.0  # a faster input is decimated to near this
    lags_s: tuple[float, float] = (0.0, 1.2)  # where its pulse at zero delay can lie after the R wave
    preference: float = 0.0  # `auto` adds this to its quality; it is higher for a steadier lag after R
    check: str = "the sensor"  # what the operator looks at when its signal fails
    preset: str = ""  # the file of its typical delays, in calibration/presets


SENSORS = {
    "pad": Sensor(
        "pad",
        ("bcg", "scg"),
        partner="pad_ref",
        cancels=True,
        detectors={
            "template": "edge.detect.pad.detector:PadDetector",
            "martinek": "edge.detect.baselines.martinek:MartinekDetector",
        },
        lags_s=(0.0, 0.6),
        preference=0.05,
        check="the pad and its tube",
        preset="pad-bed",
    ),
    "ecg": Sensor(
        "ECG",
        ("ekg", "ecg1", "ekg1", "electrocardiogram"),
        partner="ecg2",
        detectors={
            "upstroke": "edge.detect.ecg.detector:EcgDetector",
            "pan-tompkins": "edge.detect.baselines.pan_tompkins:PanTompkinsDetector",
            "kurtosis": "edge.detect.baselines.kurtosis:KurtosisDetector",
        },
        working_rate_hz=1000.0,
        lags_s=(-0.06, 0.15),
        preference=0.1,
        check="the electrodes and leads",
        preset="ecg",
    ),
    "ppg": Sensor(
        "PPG",
        ("pleth", "puls", "ppu", "bvp", "plethysmogram", "pulse", "cardiac"),
        least_rate_hz=25.0,  # GE logs it at 40 Hz, and Siemens at 50
        detectors={"upslope": "edge.detect.ppg:PpgDetector"},
        working_rate_hz=250.0,
        lags_s=(0.1, 1.2),  # a patient monitor delays its PPG by up to a second
        check="the finger clip",
        preset="ppg-finger",
    ),
    "resp": Sensor(
        "breathing belt", ("respiration", "respiratory", "breathing", "belt", "rsp"), least_rate_hz=5.0
    ),
    "carotid": Sensor("carotid lead"),
    "aux": Sensor("aux"),
    "aux2": Sensor("aux2"),
}
