"""JSON and TOML documents as dataclasses: written, checked and given a schema by their fields.

In a schema, a field's description is the text in its `Annotated` type, and a dataclass's is the
first line of its docstring. A document that is a `NotebookView` also shows itself in a notebook.
"""

import math
from dataclasses import MISSING, fields, is_dataclass
from functools import singledispatch
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from owrcli.common.text import listing
from owrcli.errors import OwrError

Document = TypeVar("Document")

# Numbers must be smaller than this. Up to it, a float holds every whole number exactly.
_LARGEST_NUMBER = 1e15
# Each plain type's name in JSON Schema, and in messages.
_SCHEMA_TYPES = {
    str: "string",
    int: "integer",
    float: "number",
    bool: "boolean",
    NoneType: "null",
}
_TYPE_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    NoneType: "null",
}


class NotebookView:
    """A base for results that a notebook shows as HTML."""

    def _repr_html_(self) -> str | None:
        return as_html(self)


@singledispatch
def as_html(result: object) -> str | None:
    """Return a result as HTML. `presentation` registers a function for each kind of result."""
    return None


def optional(value: float) -> float | None:
    """Return a number as documents hold it: None where it is unknown."""
    return float(value) if math.isfinite(value) else None


def to_json(value: Any) -> Any:
    """Return a document as dicts, lists and plain values. NaN and infinity become None."""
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


def json_schema(kind: Any) -> dict[str, Any]:
    """Return a document's JSON Schema."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | _schema(kind)


def _build(kind: Any, data: Any, key: str, closed: bool) -> Any:
    """Return parsed data as the type `kind`. `key` is their path in the document, for messages."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin in (Union, UnionType):
        fitting = (option for option in arguments if _has_shape(option, data))
        return _build(next(fitting, arguments[0]), data, key, closed)
    if not _has_shape(kind, data):
        raise ValueError(
            f"{key or 'the document'} is {str(data)[:40]!r}, not {_expected(kind)}. Correct it."
        )
    prefix = f"{key}." if key else ""
    if origin is list:
        return [
            _build(arguments[0], item, f"{key}[{number}]", closed)
            for number, item in enumerate(data, 1)
        ]
    if origin is dict:
        return {
            name: _build(arguments[1], item, prefix + name, closed) for name, item in data.items()
        }
    if is_dataclass(kind):
        return _build_dataclass(kind, data, prefix, closed)
    return kind(data) if kind in (int, float) else data


def _build_dataclass(kind: Any, data: dict[str, Any], prefix: str, closed: bool) -> Any:
    hints = get_type_hints(kind)
    unknown = [name for name in data if name not in hints]
    if closed and unknown:
        raise ValueError(f"{prefix}{unknown[0]} is not a known key. Use {listing(hints, 20)}.")
    lacking = [name for name in _required(kind) if name not in data]
    if lacking:
        raise ValueError(f"{prefix}{lacking[0]} is missing. Add it.")
    values = {
        name: _build(hint, data[name], prefix + name, closed)
        for name, hint in hints.items()
        if name in data
    }
    return kind(**values)


def _has_shape(kind: Any, data: Any) -> bool:
    """Whether parsed data can be of that type, without looking inside a list or a dict."""
    origin = get_origin(kind)
    if origin is Literal:
        return data in get_args(kind)
    if kind in (int, float):
        is_number = type(data) in (int, float) and abs(data) < _LARGEST_NUMBER
        return is_number and kind(data) == data
    if is_dataclass(kind):
        return type(data) is dict
    return type(data) is (origin or kind)


def _expected(kind: Any) -> str:
    """Put a type into words."""
    if get_origin(kind) is Literal:
        return "one of " + listing(map(str, get_args(kind)), 20)
    if kind in _TYPE_WORDS:
        return _TYPE_WORDS[kind]
    return "a list" if get_origin(kind) is list else "a table of keys"


def _required(kind: Any) -> list[str]:
    """Return the fields of a dataclass that have no default."""
    return [
        field.name
        for field in fields(kind)
        if field.default is MISSING and field.default_factory is MISSING
    ]


def _schema(kind: Any) -> dict[str, Any]:
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin is Annotated:
        return _schema(arguments[0]) | {"description": arguments[1]}
    if origin in (Union, UnionType):
        if all(option in _SCHEMA_TYPES for option in arguments):
            return {"type": [_SCHEMA_TYPES[option] for option in arguments]}
        return {"anyOf": [_schema(option) for option in arguments]}
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin is list:
        return {"type": "array", "items": _schema(arguments[0])}
    if origin is dict:
        return {"type": "object", "additionalProperties": _schema(arguments[1])}
    if kind in _SCHEMA_TYPES:
        return {"type": _SCHEMA_TYPES[kind]}
    hints = get_type_hints(kind, include_extras=True)
    return {
        "type": "object",
        "description": kind.__doc__.splitlines()[0],
        "properties": {name: _schema(hint) for name, hint in hints.items()},
        "required": _required(kind),
    }
