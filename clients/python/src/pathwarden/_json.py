"""Writes native values as JSON text, and cuts an output down to what a Record can carry."""

import dataclasses
import json
import math
from collections.abc import Mapping
from datetime import date, time
from decimal import Decimal
from enum import Enum
from itertools import islice
from pathlib import PurePath
from typing import Any
from uuid import UUID

import grpc

from ._types import Undecided


def _plain(value: Any, unseen: list[Any] | None) -> Any:
    """The value in JSON's own types. Without `unseen`, whatever that would misstate is an error."""
    errors = "strict" if unseen is None else "replace"
    if isinstance(value, Enum):
        return _plain(value.value, unseen)
    if isinstance(value, str):
        return value.encode(errors=errors).decode()
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value, allow_nan=unseen is not None)
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, Mapping):
        members = {_key(key, unseen): _plain(member, unseen) for key, member in value.items()}
        if len(members) < len(value):
            raise ValueError("two keys have the same text")
        return members
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return _plain(value._asdict(), unseen)
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(item, unseen) for item in value]
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value).decode(errors=errors)
    if isinstance(value, date | time):
        return value.isoformat()
    if dataclasses.is_dataclass(value):
        return {each.name: _plain(getattr(value, each.name), unseen) for each in dataclasses.fields(value)}
    if callable(getattr(value, "model_dump", None)):
        return _plain(value.model_dump(), unseen)
    if not isinstance(value, PurePath | Decimal | UUID):
        if unseen is None:
            raise TypeError(f"this {type(value).__name__} has no JSON form")
        unseen.append(value)
    return _plain(str(value), unseen)


def _key(key: Any, unseen: list[Any] | None) -> str:
    name = _plain(key, unseen)
    return name if isinstance(name, str) else dump(name)


def view(value: Any) -> tuple[Any, bool]:
    """A result in JSON's own types, and whether that shows all of it."""
    unseen: list[Any] = []
    return _plain(value, unseen), not unseen


def unround(sent: Any, returned: Any) -> Any:
    """What the service returned, with the integers that it read as floats put back."""
    if isinstance(sent, dict) and isinstance(returned, dict):
        return {key: unround(sent.get(key), member) for key, member in returned.items()}
    if isinstance(sent, list) and isinstance(returned, list) and len(sent) == len(returned):
        return list(map(unround, sent, returned))
    rounded = type(sent) is int and isinstance(returned, float) and float(str(sent)) == returned
    return sent if rounded else returned


def dump(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def part(name: str, value: Mapping[str, Any] | None) -> str:
    """A JSON part of a request."""
    try:
        return "" if value is None else dump(_plain(value, None))
    except (TypeError, ValueError, RecursionError) as error:
        raise Undecided(grpc.StatusCode.INVALID_ARGUMENT, f"{name}: {error}") from error


def fit(output: dict[str, Any], size: int, depth: int) -> str:
    """Keeps the shape, so that policies find their fields: long texts and lists lose their ends."""
    longest = size
    while len((text := dump(_cut(output, longest, depth))).encode()) > size and longest > 0:
        longest = longest * 2 // 3
    return text


def _cut(value: Any, longest: int, depth: int) -> Any:
    if isinstance(value, dict | list) and depth == 0:
        value = dump(value)
    if isinstance(value, str):
        return value[:longest]
    if isinstance(value, list):
        return [_cut(item, longest, depth - 1) for item in value[:longest]]
    if isinstance(value, dict):
        return {key: _cut(member, longest, depth - 1) for key, member in islice(value.items(), longest)}
    return value
