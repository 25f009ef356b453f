"""The options that say how files are read. Every command and function takes them."""

import codecs
from collections.abc import Mapping, Sequence
from typing import TypedDict

from owrcli.common.context import Context
from owrcli.common.limits import MAX_INTERVAL_S
from owrcli.errors import OwrError
from owrcli.formats.dates import DATE_ORDERS
from owrcli.formats.degrees import choose_origin
from owrcli.formats.source import PathName
from owrcli.formats.tables import check_columns
from owrcli.formats.units import check_units


class Reading(TypedDict, total=False):
    """Each is the option of that name, but the plural ones are --column, --unit and --body."""

    strict: bool
    columns: Mapping[str, str] | None
    units: Mapping[str, str] | None
    encoding: str | None
    format: PathName | None
    topic: str | None
    truth_topic: str | None
    sheet: str | Sequence[str] | None
    bodies: str | Sequence[str] | Mapping[str, str] | None
    interval: float | None
    date_order: str | None
    origin: Sequence[float] | None
    ok: Sequence[str]
    jobs: int | None


DEFAULTS = dict.fromkeys(Reading.__annotations__) | {"strict": False, "ok": ()}


def context_for(given: Reading) -> Context:
    bodies, sheet = given.get("bodies") or {}, given.get("sheet") or ()
    if not isinstance(bodies, Mapping):
        named = [bodies] if isinstance(bodies, str) else bodies
        bodies = {name: tag for name, _, tag in (text.partition("=") for text in named)}
    context = Context(
        strict=given.get("strict", False),
        encoding=given.get("encoding"),
        columns={name: str(header) for name, header in (given.get("columns") or {}).items()},
        units=given.get("units") or {},
        ok_words=given.get("ok", ()),
        format=given.get("format"),
        topic=given.get("topic"),
        truth_topic=given.get("truth_topic"),
        sheets=[sheet] if isinstance(sheet, str) else sheet,
        bodies=bodies,
        interval=given.get("interval"),
        date_order=given.get("date_order"),
        origin=choose_origin(given.get("origin")),
        given_origin=given.get("origin"),
        jobs=given.get("jobs"),
    )
    check_columns(context.columns)
    check_units(context.units)
    if context.jobs is not None and context.jobs < 1:
        raise OwrError(f"jobs is {context.jobs}. Give 1 or more, or None.")
    if context.interval is not None and not 0 < context.interval <= MAX_INTERVAL_S:
        raise OwrError(f"The interval must be over 0 and at most {MAX_INTERVAL_S} s.")
    if context.date_order not in (None, *DATE_ORDERS):
        raise OwrError(f'There is no date order "{context.date_order}". Choose dmy, mdy or ymd.')
    try:
        b"a".decode(codecs.lookup(context.encoding or "utf-8").name, "replace")
    except (LookupError, ValueError):
        raise OwrError(f'There is no encoding "{context.encoding}". Try cp1250.') from None
    return context
