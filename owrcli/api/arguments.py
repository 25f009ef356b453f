"""The arguments that the API's functions and objects have in common."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import Any, TypeVar, cast

from owrcli.errors import OwrError
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.options import ReadKeywords

Function = TypeVar("Function", bound=Callable[..., Any])
Tables = TableInput | Sequence[TableInput]

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".parquet", ".jsonl", ".xlsx")
_READ_DEFAULTS = dict.fromkeys(ReadKeywords.__annotations__) | {"strict": False, "ok": ()}


def takes_read_keywords(function: Function) -> Function:
    """Spell out `**keywords` in a function's signature, for help() and editors.

    A keyword that is not in that signature then raises TypeError, as for any other function.
    """
    own = signature(function)
    named = [one for one in own.parameters.values() if one.kind != one.VAR_KEYWORD]
    for name, default in _READ_DEFAULTS.items():
        if name not in own.parameters:
            named.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default))
    whole = own.replace(parameters=named)

    @wraps(function)
    def checking(*arguments: Any, **keywords: Any) -> Any:
        whole.bind(*arguments, **keywords)
        return function(*arguments, **keywords)

    checking.__signature__ = whole  # type: ignore[attr-defined]
    return cast(Function, checking)


def take_bodies_table(keywords: ReadKeywords) -> TableInput | None:
    """Take `bodies` out of the keywords, if it is a table and not the names of the truth's."""
    given = keywords.get("bodies")
    if isinstance(given, str):
        is_table = Path(given).suffix.lower() in _TABLE_ENDINGS or Path(given).is_file()
    else:
        is_table = not isinstance(given, Mapping | Sequence | set | None)
    return cast(TableInput, keywords.pop("bodies")) if is_table else None


def listed(tables: Tables) -> list[TableInput]:
    """Return one input, or several, as a list."""
    if not isinstance(tables, list | tuple):
        return [cast(TableInput, tables)]
    if not tables:
        raise OwrError("The list of inputs is empty. Name a file or give a table.")
    return list(tables)
