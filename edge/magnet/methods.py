"""The names of the removal methods. They are kept for good."""

from enum import StrEnum


class Method(StrEnum):
    FOLLOW = "follow"
    GUPTA = "gupta"
    GREGORY = "gregory"
