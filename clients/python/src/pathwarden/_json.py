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


def plain(value: Any, lenient: bool) -> Any:
    """The value in JSON's own types. What has no JSON form is an error or, if `lenient`, its `str`."""
    if isinstance(value, Enum):
        return plain(value.value, lenient)
    if isinstance(value, str):
        return value.encode(errors="replace" if lenient else "strict").decode()
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, Mapping):
        members = {plain(str(key), lenient): plain(member, lenient) for key, member in value.items()}
        if len(members) < len(value):
            raise ValueError("two keys have the same text")
        return members
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item, lenient) for item in value]
    if isinstance(value, bytes | bytearray):
        return value.decode(errors="replace")
    if isinstance(value, date | time):
        return value.isoformat()
    if dataclasses.is_dataclass(value):
        return {each.name: plain(getattr(value, each.name), lenient) for each in dataclasses.fields(value)}
    if callable(getattr(value, "model_dump", None)):
        return plain(value.model_dump(), lenient)
    if lenient or isinstance(value, PurePath | Decimal | UUID):
        return plain(str(value), lenient)
    raise TypeError(f"this {type(value).__name__} has no JSON form")


def dump(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def part(name: str, value: Mapping[str, Any] | None) -> str:
    """A JSON part of a request."""
    try:
        return "" if value is None else dump(plain(value, lenient=False))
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
