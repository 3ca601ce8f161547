"""Latches the conditions that have lasted, and keeps each until it has both ended and been seen."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from edge.conditions import RULES, Condition, key_of, message
from edge.messages import Alarm, Event


class Alarms:
    def __init__(self, tell: Callable[[Event], None]) -> None:
        self._tell = tell
        self._alarms: dict[str, Alarm] = {}
        self._since_s: dict[tuple[object, ...], float] = {}

    def all(self) -> tuple[Alarm, ...]:
        return tuple(self._alarms.values())

    def update(self, conditions: Iterable[Condition], now_s: float) -> None:
        """Take all the conditions that hold now."""
        before, self._since_s, lasting = self._since_s, {}, dict[str, Condition]()
        for it in conditions:
            rule = RULES[it.code]
            kind = key_of(it), it.source, rule.severity  # one fault that turns into another has still lasted
            since_s = self._since_s[kind] = before.get(kind, now_s)
            if rule.patience_s is not None and now_s - since_s >= rule.patience_s:
                lasting.setdefault(key_of(it), it)
        for key, condition in lasting.items():
            old, text = self._alarms.get(key), message(condition)
            if old and old.active:
                self._alarms[key] = replace(old, text=text, code=condition.code)
            else:
                self._alarms[key] = Alarm(key, text, now_s, code=condition.code)
                self._tell(Event(now_s, "alarm", text))
        for alarm in self.all():
            if alarm.active and alarm.key not in lasting:
                self._alarms[alarm.key] = replace(alarm, active=False)
                self._tell(Event(now_s, "recovered", alarm.text))
        self._drop_finished()

    def once(self, condition: Condition, now_s: float) -> None:
        """Raise an alarm for something that is already over."""
        key, text = key_of(condition), message(condition)
        if key not in self._alarms:
            self._tell(Event(now_s, "alarm", text))
        self._alarms[key] = Alarm(key, text, now_s, active=False, code=condition.code)

    def acknowledge(self) -> None:
        self._alarms = {key: replace(alarm, seen=True) for key, alarm in self._alarms.items()}
        self._drop_finished()

    def new_patient(self) -> None:
        """The last patient's poor signal does not count towards an alarm for this one."""
        self._since_s.clear()

    def _drop_finished(self) -> None:
        self._alarms = {key: alarm for key, alarm in self._alarms.items() if alarm.active or not alarm.seen}
