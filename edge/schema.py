"""Checks plain data against a msgspec struct, and names what is wrong and what would be right."""

import math
import tomllib
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeVar, cast

import msgspec
from msgspec import inspect

from edge.errors import SettingsError, nearest

T = TypeVar("T")
FORMAT = 1  # the version of every stored TOML file
_type_info: Callable[[Any], inspect.Type] = cache(inspect.type_info)
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse_toml(text: str, origin: str, needs_format: bool = True) -> dict[str, Any]:
    """The tables of a stored file, if this release can read its format. `origin` names it in an error."""
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(
            f"{origin} is not valid TOML: {error}; write key = value, with straight quotes around "
            "words and a point in decimals"
        ) from None
    version = next((value for key, value in data.items() if key.lower() == "format"), None)
    if version is None and needs_format:
        raise SettingsError(f"{origin} states no format; start it with the line `format = {FORMAT}`")
    if version is not None and str(version).strip() not in (str(FORMAT), f"{FORMAT}.0"):
        raise SettingsError(f"{origin} has format {version!r}, not {FORMAT}; upgrade padgate to read it")
    return data


def build(kind: type[T], data: Mapping[str, Any], origin: str = "") -> T:
    """`data` as a `kind`. Letter case and numbers given as text are forgiven; nothing else is."""
    try:
        return msgspec.convert(_check(data, _type_info(kind), ""), kind)
    except (SettingsError, msgspec.ValidationError) as error:
        raise SettingsError(f"{origin}: {error}" if origin else str(error)) from None


class Checked(msgspec.StructMeta):
    """The metaclass of a struct that programs make themselves: a call goes through `build`."""

    def __call__(cls, *values: Any, **named: Any) -> Any:
        return build(cast(type[Any], cls), cls.by_name(values, named))

    def by_name(cls, values: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
        return dict(**dict(zip(cls.__struct_fields__[: len(values)], values, strict=True)), **named)


def changed(settings: T, values: Mapping[str, Any]) -> T:
    """A copy of `settings` with dotted keys such as `gate.delay_ms` or `adc.0.gain` set."""
    data = msgspec.json.decode(msgspec.json.encode(settings))
    for key, value in values.items():
        *tables, leaf = key.strip().lower().split(".")
        place = data
        for name in tables:
            if isinstance(place, list) and name.isdecimal() and int(name) < len(place):
                place = place[int(name)]
            elif isinstance(place, dict):
                if place.get(name) is None:
                    place[name] = {}
                place = place[name]
            else:
                break
        if not isinstance(place, dict):
            raise SettingsError(f"unknown key {key!r}; write it as table.key, such as gate.delay_ms")
        place[leaf] = value
    return build(type(settings), data)


def _keys(kind: inspect.Type, prefix: str = "") -> list[str]:
    """Every dotted key below a struct, so that a key in the wrong table finds its own."""
    if isinstance(kind, inspect.UnionType):
        return [key for option in kind.types for key in _keys(option, prefix)]
    if not isinstance(kind, inspect.StructType):
        return []
    names = [(prefix + field.encode_name, field.type) for field in kind.fields]
    return [key for name, inner in names for key in (name, *_keys(inner, name + "."))]


def _check(value: Any, kind: inspect.Type, key: str) -> Any:
    match kind:
        case inspect.UnionType(types=options):
            real = [option for option in options if not isinstance(option, inspect.NoneType)]
            if len(real) < len(options) and value in (None, "none"):
                return None
            return _check(value, real[0], key) if len(real) == 1 else value
        case inspect.StructType():
            return _check_table(value, kind, key)
        case inspect.DictType(key_type=key_type, value_type=value_type):
            if not isinstance(value, Mapping):
                raise SettingsError(f"{key} = {value!r} is not a table; write it as {{ key = value }}")
            return {
                _check(name, key_type, f"a key of {key}"): _check(item, value_type, f"{key}.{name}")
                for name, item in value.items()
            }
        case inspect.ListType(item_type=item_type) | inspect.VarTupleType(item_type=item_type):
            if isinstance(value, str):
                value = [part.strip() for part in value.split(",") if part.strip()]
            if not isinstance(value, list | tuple):
                raise SettingsError(f"{key} is not a list; write it as [a, b], or as [[{key}]] for tables")
            return [_check(item, item_type, f"{key}.{n}") for n, item in enumerate(value)]
        case inspect.LiteralType(values=choices):
            by_text = {str(choice).lower(): choice for choice in choices}
            text = f"{value:g}" if isinstance(value, float) else str(value).strip().lower()
            if text in by_text:
                return by_text[text]
            meant = by_text[nearest(text, by_text)]
            if text.isdecimal() and len(text) < 10 and isinstance(meant, int):
                meant = min(choices, key=lambda choice: abs(int(str(choice)) - int(text)))
            listed = ", ".join(map(str, choices))
            raise SettingsError(f"{key} = {value!r} is not one of {listed}; did you mean {meant!r}?")
        case inspect.BoolType():
            if (truth := _TRUTHS.get(str(value).strip().lower())) is None:
                raise SettingsError(f"{key} = {value!r} is not a switch; write true or false")
            return truth
        case inspect.IntType() | inspect.FloatType():
            return _check_number(value, kind, key)
        case inspect.StrType() if not isinstance(value, str):
            raise SettingsError(f"{key} = {value!r} is not text; put it in quotes")
    return value


def _check_table(value: Any, kind: inspect.StructType, key: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise SettingsError(f"{key} = {value!r} is not a table; write [{key}] with its keys below")
    prefix = key + "." if key else ""
    fields = {field.encode_name: field for field in kind.fields}
    checked = {}
    for given, item in value.items():
        name = str(given).lower()
        if name not in fields:
            known = _keys(kind)
            meant = next((k for k in known if k.endswith("." + name)), None) or nearest(name, known)
            raise SettingsError(f"unknown key {prefix + given!r}; did you mean {prefix + meant!r}?")
        if name in checked:
            raise SettingsError(f"{prefix + name} is given twice; keep one")
        checked[name] = _check(item, fields[name].type, prefix + name)
    for name, field in fields.items():
        if field.required and name not in checked:
            raise SettingsError(f"{prefix + name} is missing; add it")
    return checked


def _check_number(value: Any, kind: inspect.IntType | inspect.FloatType, key: str) -> float:
    try:
        number = float(int(value, 16) if str(value).lower().startswith("0x") else value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if isinstance(value, bool) or not math.isfinite(number):
        raise SettingsError(
            f"{key} = {value!r} is not a number; write digits alone, with a point in decimals"
        )
    if kind.ge is not None and number < kind.ge:
        raise SettingsError(f"{key} = {number:g} is too small; the nearest valid value is {kind.ge:g}")
    if kind.le is not None and number > kind.le:
        raise SettingsError(f"{key} = {number:g} is too large; the nearest valid value is {kind.le:g}")
    if isinstance(kind, inspect.FloatType):
        return number
    if not number.is_integer():
        raise SettingsError(f"{key} = {number:g} is not whole; the nearest valid value is {round(number)}")
    return int(number)
