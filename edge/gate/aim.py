"""When a beat's pulse is due: after the beat itself, or ahead of it by prediction."""

from typing import NamedTuple

from edge.gate.phase import SLACK_S
from edge.gate.predict import Predictor
from edge.gate.settings import GateSettings


class Aim(NamedTuple):
    wait_s: float = 0.0  # from the beat's zero-delay edge; never negative
    reason: str = ""
    ahead: float = 0.0  # the share of the next interval that was predicted


def aim(settings: GateSettings, lag_s: float | None, predictor: Predictor) -> Aim:
    """`lag_s` has passed of the delay by the time that the beat is ready."""
    if lag_s is None:
        return Aim(reason="unmatched")
    wait_s = settings.delay_ms / 1e3 - lag_s
    direct = _reachable(wait_s, 0.0)
    if settings.predict == "off" and (not direct.reason or settings.if_late == "silent"):
        return direct
    ahead = settings.predict_fraction if settings.predict == "fraction" else 1.0
    if predictor.regular and predictor.trusts_last:
        return _reachable(wait_s + ahead * predictor.next_s, ahead)
    # The real R wave has the phase of the predicted one, so a prompt source need not fall silent.
    if settings.predict == "next-r" and not direct.reason:
        return direct
    return Aim(reason="irregular" if predictor.ready else "learning")


def _reachable(wait_s: float, ahead: float) -> Aim:
    return Aim(reason="lag") if wait_s < -SLACK_S else Aim(max(0.0, wait_s), "", ahead)
