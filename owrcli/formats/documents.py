"""JSON and TOML documents as dataclasses: written, checked and given a schema by their fields.

A field's description is the text in its `Annotated` type.
"""

import math
from dataclasses import MISSING, fields, is_dataclass
from functools import singledispatch
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from owrcli.common.text import listing
from owrcli.errors import OwrError

Document = TypeVar("Document")

_LARGEST = 1e15
_PLAIN = {
    str: ("string", "text"),
    int: ("integer", "a whole number"),
    float: ("number", "a number"),
    bool: ("boolean", "true or false"),
    NoneType: ("null", "null"),
}


def optional(value: float) -> float | None:
    """Return a number as documents hold it: None where it is unknown."""
    return float(value) if math.isfinite(value) else None


def to_json(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: to_json(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: to_json(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [to_json(inner) for inner in value]
    return optional(value) if isinstance(value, float) else value


def from_json(kind: type[Document], data: Any, file: str, closed: bool = False) -> Document:
    """Build a document, or say which key is wrong. `closed` refuses unknown keys too."""
    try:
        document: Document = _build(kind, data, "", closed)
    except ValueError as error:
        raise OwrError(f"{file}: {error}") from None
    return document


def _build(kind: Any, data: Any, key: str, closed: bool) -> Any:
    origin, options = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        fitting = [option for option in options if _has_shape(option, data)]
        return _build((fitting or options)[0], data, key, closed)
    if not _has_shape(kind, data):
        raise ValueError(
            f"{key or 'the document'} is {str(data)[:40]!r}, not {_expected(kind)}. Correct it."
        )
    dot = f"{key}." if key else ""
    if origin is list:
        return [_build(options[0], item, f"{key}[{n}]", closed) for n, item in enumerate(data, 1)]
    if origin is dict:
        return {name: _build(options[1], item, dot + name, closed) for name, item in data.items()}
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return kind(data) if kind in (int, float) else data
    hints = get_type_hints(kind)
    if closed and (unknown := [name for name in data if name not in hints]):
        raise ValueError(f"{dot}{unknown[0]} is not a known key. Use {listing(hints, 20)}.")
    if lacking := [name for name in _required(kind) if name not in data]:
        raise ValueError(f"{dot}{lacking[0]} is missing. Add it.")
    return kind(**{n: _build(hints[n], data[n], dot + n, closed) for n in hints if n in data})


def _has_shape(kind: Any, data: Any) -> bool:
    origin = get_origin(kind)
    if origin is Literal:
        return data in get_args(kind)
    if kind in (int, float):
        return type(data) in (int, float) and abs(data) < _LARGEST and kind(data) == data
    return type(data) is (dict if is_dataclass(kind) else origin or kind)


def _expected(kind: Any) -> str:
    if get_origin(kind) is Literal:
        return "one of " + listing(map(str, get_args(kind)), 20)
    if kind in _PLAIN:
        return _PLAIN[kind][1]
    return "a list" if get_origin(kind) is list else "a table of keys"


def _required(kind: Any) -> list[str]:
    return [f.name for f in fields(kind) if f.default is MISSING and f.default_factory is MISSING]


def json_schema(kind: Any) -> dict[str, Any]:
    """Return a document's JSON Schema."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | _schema(kind)


def _schema(kind: Any) -> dict[str, Any]:
    origin, options = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _schema(options[0]) | {"description": options[1]}
    if origin in (Union, UnionType):
        if all(option in _PLAIN for option in options):
            return {"type": [_PLAIN[option][0] for option in options]}
        return {"anyOf": [_schema(option) for option in options]}
    if origin is Literal:
        return {"enum": list(options)}
    if origin is list:
        return {"type": "array", "items": _schema(options[0])}
    if origin is dict:
        return {"type": "object", "additionalProperties": _schema(options[1])}
    if kind in _PLAIN:
        return {"type": _PLAIN[kind][0]}
    hints = get_type_hints(kind, include_extras=True)
    return {
        "type": "object",
        "description": kind.__doc__.splitlines()[0],
        "properties": {name: _schema(hint) for name, hint in hints.items()},
        "required": _required(kind),
    }


@singledispatch
def as_html(result: object) -> str | None:
    """`presentation` registers each kind of result here."""
    return None


class NotebookView:
    def _repr_html_(self) -> str | None:
        return as_html(self)
