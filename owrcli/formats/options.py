"""How files are to be read, and what one run's files have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, TypedDict

import numpy as np

from owrcli.common import allowed
from owrcli.common.geodesy import LIMITS_DEG, Origin
from owrcli.common.reporter import Reporter
from owrcli.errors import OwrError
from owrcli.formats.columns.units import check_units
from owrcli.formats.files.guard import FileGuard
from owrcli.formats.tables import check_columns
from owrcli.formats.values.dates import DATE_ORDERS

# Which of the truth's bodies to read: NAME or NAME=TAG, several of those, or a tag for each name.
Bodies = str | Sequence[str] | Mapping[str, str] | None


class ReadKeywords(TypedDict, total=False):
    """The reading options as users give them. The plural ones are --column, --unit and --body."""

    strict: bool
    columns: Mapping[str, str] | None
    units: Mapping[str, str] | None
    encoding: str | None
    format: str | PathLike[str] | None
    topic: str | None
    truth_topic: str | None
    odometry_topic: str | None
    messages: str | PathLike[str] | Sequence[str | PathLike[str]] | None
    sheet: str | Sequence[str] | None
    bodies: Any  # `Bodies`; or for track and run, the table of --bodies
    interval: float | None
    date_order: str | None
    origin: Sequence[float] | None
    ok: Sequence[str]
    jobs: int | None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The reading options, checked. Every command and function that reads a file takes them."""

    strict: bool = False
    encoding: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # the user's header for each column
    units: Mapping[str, str] = field(default_factory=dict)  # the unit of a column or of a file
    ok_words: Sequence[str] = ()  # other systems' statuses that mean ok
    format: str | PathLike[str] | None = None  # of the recording, where its content does not tell
    topic: str | None = None
    truth_topic: str | None = None
    odometry_topic: str | None = None
    messages: Sequence[str | PathLike[str]] = ()  # .msg files, or folders of them
    sheets: Sequence[str] = ()
    bodies: Mapping[str, str] = field(default_factory=dict)  # of the truth, each with its tag or ""
    interval: float | None = None  # seconds between rounds that have no time
    date_order: str | None = None
    origin: Sequence[float] | None = None  # the latitude and longitude of x = 0, y = 0
    jobs: int | None = None  # processes to share the windows among; None for a few threads

    def __post_init__(self) -> None:
        check_columns(self.columns)
        check_units(self.units)
        allowed.JOBS.check_optional("jobs", self.jobs)
        allowed.ROUND_INTERVAL_S.check_optional("interval", self.interval)
        if self.date_order is not None:
            allowed.check_choice("date_order", self.date_order, DATE_ORDERS)
        if self.encoding:
            allowed.check_encoding(self.encoding)
        if self.origin is not None and not _is_on_earth(self.origin):
            raise OwrError(
                f"--origin is {self.origin}. Give a latitude and a longitude, as in 47.1,8.5."
            )

    @classmethod
    def of(cls, given: ReadKeywords) -> "ReadOptions":
        """Return the options for the keywords that a user gave."""
        columns = given.get("columns") or {}
        messages = given.get("messages") or ()
        return cls(
            strict=given.get("strict", False),
            encoding=given.get("encoding"),
            columns={name: str(header) for name, header in columns.items()},
            units=dict(given.get("units") or {}),
            ok_words=allowed.names(given.get("ok")),
            format=given.get("format"),
            topic=given.get("topic"),
            truth_topic=given.get("truth_topic"),
            odometry_topic=given.get("odometry_topic"),
            messages=(messages,) if isinstance(messages, str | PathLike) else tuple(messages),
            sheets=allowed.names(given.get("sheet") or None),
            bodies=_tags_by_body(given.get("bodies") or {}),
            interval=given.get("interval"),
            date_order=given.get("date_order"),
            origin=given.get("origin"),
            jobs=given.get("jobs"),
        )


def _is_on_earth(degrees: Sequence[float]) -> bool:
    return np.shape(degrees) == (2,) and bool((np.abs(degrees) <= LIMITS_DEG).all())


def _tags_by_body(bodies: str | Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    """Return each body's tag, or "". Bodies come as a mapping, or spelled NAME or NAME=TAG."""
    if isinstance(bodies, Mapping):
        return dict(bodies)
    pairs = (text.partition("=") for text in allowed.names(bodies))
    return {name: tag for name, _, tag in pairs}


class Reading:
    """One run's reading of its files: the options, and what the files share.

    `origin` is where x and y are zero, once the user or the first file in degrees has said.
    `columns_found` holds the keys of --column that have fitted some file. `files` must be told
    of each output before any work is done.
    """

    def __init__(self, options: ReadOptions | None = None, reporter: Reporter | None = None):
        self.options = options or ReadOptions()
        self.reporter = reporter or Reporter()
        self.files = FileGuard()
        self.files.reads(self.options.format, *self.options.messages)
        self.columns_found: set[str] = set()
        self.origin: Origin | None = None
        if self.options.origin is not None:
            self.origin = Origin(*map(float, self.options.origin))

    def continued(self) -> "Reading":
        """Return a copy for a further run on the files read so far, which leaves this one as is."""
        further = Reading(self.options)
        further.origin = self.origin
        further.columns_found |= self.columns_found
        further.reporter.paths |= self.reporter.paths
        further.reporter.record_all(self.reporter.findings)
        return further

    def finish(self) -> None:
        """Warn of each --column that fitted no file. Call it once every input has been opened."""
        for key, header in self.options.columns.items():
            if header and key not in self.columns_found:
                text = f"No input has the header of --column {key}={header}, so that had no effect."
                self.reporter.warn("unused_column", text)
