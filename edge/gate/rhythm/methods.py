"""The classifiers by name. The names are kept for good, so that results can be compared."""

from collections.abc import Callable

from edge.dsp.types import Floats
from edge.gate.rhythm.classify import classify
from edge.gate.rhythm.paper import two_step

METHODS: dict[str, Callable[[Floats], str]] = {"default": classify, "piekarski": two_step}
