"""ROS 1 and ROS 2 bags, and MCAP. A topic is read as the table that `rostopic echo -p` prints."""

import math
import shlex
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.extras import require
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.columns.layout import Layout, TableRequest, best_layout
from owrcli.formats.columns.resemblance import closest_table, likely_header
from owrcli.formats.containers.definitions import add_definitions, undefined_type
from owrcli.formats.containers.nested import FieldTree, paths_in, rows_of
from owrcli.formats.containers.topics import ids_from_names, pattern_for
from owrcli.formats.containers.typed import TypedTable
from owrcli.formats.files.source import ZSTD_MAGIC, Source
from owrcli.formats.options import Reading
from owrcli.formats.tables import FIXES, ODOMETRY, RANGES, TRUTH
from owrcli.formats.text.delimited import Cells

# The library tells the kinds apart by their endings.
_ENDINGS = {b"#ROSBAG V2": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3\0": ".db3"}
_RANGE_TYPE = "sensor_msgs/msg/Range"
# A list may be empty in a topic's first messages, and its fields then do not show.
_MESSAGES_TO_JUDGE = 50
# Messages are turned into rows this many at a time, which bounds the memory that it takes.
_MESSAGES_AT_ONCE = 5_000
# How many of a topic's fields an error lists.
_FIELDS_SHOWN = 40
# The largest page that SQLite has. A database's first page lists its tables.
_SQLITE_PAGE_BYTES = 1 << 16


def is_bag(source: Source) -> bool:
    """Whether a file is a bag. An SQLite database is one if it has the two tables of ROS 2."""
    if source.starts_with(b"SQLite"):
        source.seekable().seek(0)
        page = source.seekable().read(_SQLITE_PAGE_BYTES)
        return b"CREATE TABLE topics" in page and b"CREATE TABLE messages" in page
    return source.starts_with(*_ENDINGS)


class Bag(TypedTable):
    """The topics of one bag that hold the wanted table."""

    unit = "message"

    def __init__(self, given: Source | Path, wanted: TableRequest, reading: Reading) -> None:
        self.name = given.name if isinstance(given, Source) else str(given)
        self._stack = ExitStack()
        self._ids: dict[str, dict[str, str]] = {}  # the columns that each topic's name gives
        reading.files.reads(given)
        reading.reporter.paths.add(self.name)
        try:
            self._open(given, reading)
            topics = self._choose(wanted, reading)
            self._ids = self._ids_of_topics(topics, wanted, reading)
        except BaseException:
            self.close()
            raise
        self._topics = topics
        own = [name for name in self._ids[topics[0]] if name != "topic"]
        if self._type_of(topics[0]) == _RANGE_TYPE:  # whose frame_id takes the anchor
            own = [name for name in own if name != "anchor"]
        self.headers = [*self._headers(topics[0]), *own]
        reading.reporter.warn("format", f"{self.name} is a ROS bag; read {listing(topics)}.")

    def close(self) -> None:
        self._stack.close()

    def _open(self, given: Source | Path, reading: Reading) -> None:
        """Open the bag, and read the first messages of each topic that may hold a table."""
        reason = f"{self.name} is a ROS bag"
        highlevel = require("rosbags.highlevel", "ros", reason)
        types = require("rosbags.typesys", "ros", reason)
        path = given if isinstance(given, Path) else self._path_with_ending(given)
        # Older ROS 2 bags do not define their types.
        standard = types.get_typestore(types.Stores.ROS2_HUMBLE)
        with self._readable():
            self._reader = self._stack.enter_context(
                highlevel.AnyReader([path], default_typestore=standard)
            )
        kinds = {topic: about.msgtype or "" for topic, about in self._reader.topics.items()}
        store = self._reader.typestore
        add_definitions(store, kinds.values(), reading)
        self._undefined = {topic: undefined_type(store, kind) for topic, kind in kinds.items()}
        self._samples: dict[str, list[Any]] = {}
        with self._readable():
            for topic, kind in kinds.items():
                if not self._undefined[topic] and not _is_bulky(kind):
                    first = islice(self._messages([topic]), _MESSAGES_TO_JUDGE)
                    self._samples[topic] = [message for _, message in first]

    def _path_with_ending(self, source: Source) -> Path:
        """Return a path to the bag that has the ending of its kind, copying it if need be."""
        self._stack.callback(source.close)
        ending = next(ending for start, ending in _ENDINGS.items() if source.starts_with(start))
        if source.path and source.path.suffix == ending:
            return source.path
        copy = Path(self._stack.enter_context(tempfile.TemporaryDirectory())) / f"copy{ending}"
        source.seekable().seek(0)
        with copy.open("wb") as file:
            shutil.copyfileobj(source.seekable(), file)
        return copy

    @contextmanager
    def _readable(self) -> Iterator[None]:
        """Turn any error into the user's: a damaged bag makes the library raise many kinds."""
        try:
            yield
        except Exception as error:
            raise OwrError(
                f"{self.name} is a damaged bag ({error}). If its recording was cut short, mend it "
                "with rosbag reindex, ros2 bag reindex or mcap recover."
            ) from error

    def _messages(self, topics: list[str]) -> Iterator[tuple[dict[str, Any], Any]]:
        """Yield each message with when it was recorded, and the ids that its topic gives."""
        connections = [one for one in self._reader.connections if one.topic in topics]
        for connection, time_ns, data in self._reader.messages(connections):
            # Only a bag's folder says that its messages are compressed.
            if self._reader.is2 and bytes(data[: len(ZSTD_MAGIC)]) == ZSTD_MAGIC:
                data = pa.input_stream(pa.py_buffer(data), compression="zstd").read()
            message = self._reader.deserialize(data, connection.msgtype)
            about = {"time": time_ns, "topic": connection.topic.rpartition("/")[2]}
            about |= self._ids.get(connection.topic, {})
            if connection.msgtype == _RANGE_TYPE:
                message.header.frame_id = (
                    about.get("anchor") or message.header.frame_id or about["topic"]
                )
            yield about, message

    def _type_of(self, topic: str) -> str:
        kind: str = self._reader.topics[topic].msgtype
        return kind

    def _fields(self, topic: str, by_place: bool = False) -> list[str]:
        """Return the path of each field in a topic's first messages."""
        messages = self._samples.get(topic, [])
        return list(dict.fromkeys(path for one in messages for path in paths_in(one, by_place)))

    def _headers(self, topic: str) -> list[str]:
        return ["time", "topic", *(f"field.{path}" for path in self._fields(topic, by_place=True))]

    def _choose(self, wanted: TableRequest, reading: Reading) -> list[str]:
        """Return the topics to read: one, or several that together make one table."""
        if wanted.side_file == TRUTH.name:
            option = "--truth-topic"
            pattern = reading.options.truth_topic
        elif wanted.side_file == ODOMETRY.name:
            option = "--odometry-topic"
            pattern = reading.options.odometry_topic
        else:
            option = "--topic"
            pattern = reading.options.topic
        named = self._matching(pattern or "")
        if pattern and not named:
            raise OwrError(f'{self.name} has no topic "{pattern}". {self._listing()}')

        specs = list(wanted.specs)
        # Nearly every bag has poses, so they must not pass for the measurements that are asked for.
        if wanted.anchor_ids and specs[0] is not FIXES:
            specs = [spec for spec in specs if spec is not FIXES]
        candidates = named or [topic for topic in self._samples if topic != "/tf_static"]
        request = replace(wanted, specs=specs)
        fitting = self._fitting(candidates, request, reading, may_name_anchor=len(named) > 1)
        if not fitting:
            raise self._no_topic(request, reading, named)

        of_one_type = len({self._type_of(topic) for topic in fitting}) == 1
        if len(fitting) == 1 or (pattern and of_one_type) or self._one_for_each_anchor(fitting):
            if not pattern:
                self._warn_of_unread_ranges(fitting, wanted, reading)
            return fitting
        raise OwrError(
            f"{self.name}: {listing(fitting)} would each do. Choose one with {option}, or "
            f"several of one type with a pattern such as {pattern_for(fitting)}, which takes "
            f"ids from their names. {self._listing(fitting)}"
        )

    def _ids_of_topics(
        self, topics: list[str], wanted: TableRequest, reading: Reading
    ) -> dict[str, dict[str, str]]:
        """Return the columns that the topics' names give, where their messages do not."""
        layout = self._layout_of(topics[0], wanted, reading, may_name_anchor=True)
        anchors: dict[str, set[str]] = {topic: set() for topic in topics}
        lack_anchor = False
        if layout.spec is RANGES:
            header = layout.header_of("anchor") if "anchor" in layout.names else ""
            if header.startswith("field."):
                anchors = {topic: self._values(topic, header) for topic in topics}
            # A range's frame may be the tag's own.
            is_one_frame = len(set().union(*anchors.values())) == 1
            lack_anchor = header in ("anchor", "topic")
            lack_anchor |= is_one_frame and self._type_of(topics[0]) == _RANGE_TYPE
        has_tag = "tag" in layout.names or "tag" in wanted.chosen(reading)
        is_by_body = wanted.side_file == TRUTH.name and bool(reading.options.bodies)
        return ids_from_names(anchors, lack_anchor, lack_tag=not (has_tag or is_by_body))

    def _values(self, topic: str, header: str) -> set[str]:
        """Return the values of a field in a topic's first messages."""
        path = header.removeprefix("field.")
        values: set[str] = set()
        for message in self._samples[topic]:
            with suppress(ValueError):  # its lists differ in length, which is said when it is read
                values.update(str(row.get(path)) for row in rows_of(message, FieldTree.of([path])))
        return values

    def _layout_of(
        self, topic: str, wanted: TableRequest, reading: Reading, may_name_anchor: bool
    ) -> Layout:
        layout = best_layout(self._headers(topic), wanted, reading)
        if layout.missing and may_name_anchor:
            return best_layout([*self._headers(topic), "anchor"], wanted, reading)
        return layout

    def _warn_of_unread_ranges(
        self, read: list[str], wanted: TableRequest, reading: Reading
    ) -> None:
        """Say so if poses are read, where another topic may have the ranges that were wanted."""
        spec = best_layout(self._headers(read[0]), wanted, reading).spec
        if spec is not FIXES or RANGES not in wanted.specs:
            return
        others = [
            topic
            for topic in self._reader.topics
            if topic not in read and self._may_have_ranges(topic)
        ]
        if others:
            reading.reporter.warn(
                "unread_ranges",
                f"{self.name}: the poses of {listing(read)} are read, and not {listing(others)}, "
                f"which may have ranges. To read those, give --topic {shlex.quote(others[0])}.",
            )

    def _may_have_ranges(self, topic: str) -> bool:
        if self._type_of(topic).endswith("LaserScan"):
            return False
        words = self._fields(topic) if topic in self._samples else []
        is_unknown = bool(self._undefined[topic])
        return is_unknown or likely_header("range", [*words, topic]) is not None

    def _matching(self, pattern: str) -> list[str]:
        """Return the topics that fit a shell pattern, with or without their first slash."""
        pattern = pattern.lstrip("/")
        return [topic for topic in self._reader.topics if fnmatchcase(topic.lstrip("/"), pattern)]

    def _fitting(
        self, topics: list[str], wanted: TableRequest, reading: Reading, may_name_anchor: bool
    ) -> list[str]:
        """Return those topics that hold the likeliest table that any of them holds."""
        ranks = {}
        for topic in topics:
            layout = self._layout_of(topic, wanted, reading, may_name_anchor)
            if not layout.missing:
                ranks[topic] = wanted.specs.index(layout.spec)
        return [topic for topic, rank in ranks.items() if rank == min(ranks.values())]

    def _no_topic(self, wanted: TableRequest, reading: Reading, named: list[str]) -> OwrError:
        """Return the error for a bag in which no topic will do, with the likeliest remedy."""
        topics = named or list(self._reader.topics)
        alike = {
            topic: closest_table(self._headers(topic), wanted, reading)
            for topic in topics
            if self._samples.get(topic)
        }
        best = max(alike, key=lambda topic: alike[topic].score, default=None)
        undefined = list(dict.fromkeys(filter(None, map(self._undefined.get, topics))))
        if best is not None and alike[best].is_close:
            remedy = (
                f"{best} looks most like {alike[best].layout.spec.name}. To read it so, give "
                f"{alike[best].options(wanted)}"
            )
        elif undefined:
            remedy = (
                f"The bag does not define {listing(undefined)}. Give --messages with each one's "
                ".msg file, or with the folder of its package"
            )
        else:
            example = wanted.column_option(wanted.specs[0].required[-2], "FIELD")
            if wanted.side_file is None:
                example = "--column anchor=FIELD --column range=FIELD"
            remedy = f"Name them, as in {example}"
        tables = " or ".join(spec.name for spec in wanted.specs)
        return OwrError(
            f"{self.name}: no topic has the fields of {tables}. {remedy}. {self._listing(named)}"
        )

    def _one_for_each_anchor(self, topics: list[str]) -> bool:
        """Whether all are of ROS's own type for a range, and no two share a frame_id."""
        if any(self._type_of(topic) != _RANGE_TYPE for topic in topics):
            return False
        frames = [{one.header.frame_id for one in self._samples[topic]} for topic in topics]
        return sum(map(len, frames)) == len(set().union(*frames))

    def _listing(self, topics: list[str] | None = None) -> str:
        """Return a sentence with the type and the fields of those topics, or else of all."""

        def described(topic: str) -> str:
            kind = self._type_of(topic)
            if self._undefined[topic]:
                return f"{topic} ({kind}, which the bag does not define)"
            return f"{topic} ({kind}): {listing(self._fields(topic), _FIELDS_SHOWN)}"

        descriptions = "; ".join(map(described, topics or self._reader.topics))
        return f"It has {descriptions or 'no topics'}."

    def pieces(self, headers: list[str], ids: list[str]) -> Iterator[Cells]:
        paths = {header: header.removeprefix("field.") for header in headers}
        tree = FieldTree.of(paths[header] for header in headers if header.startswith("field."))
        messages = enumerate(self._messages(self._topics), 1)
        while True:
            with self._readable():
                piece = list(islice(messages, _MESSAGES_AT_ONCE))
            if not piece:
                return
            rows = []
            numbers = []
            broken = []
            for number, (about, message) in piece:
                try:
                    own_rows = rows_of(message, tree)
                except ValueError:
                    broken.append((number, "its lists differ in length"))
                else:
                    rows += [(about, row) for row in own_rows]
                    numbers += [number] * len(own_rows)
            columns = {
                header: _column([_plain(about.get(header, row.get(path))) for about, row in rows])
                for header, path in paths.items()
            }
            yield Cells(pa.table(columns), np.array(numbers, dtype=int), broken)


def _is_bulky(kind: str) -> bool:
    """Whether a type is a picture, a cloud or a map, which has no ranges and is slow to read."""
    return kind.endswith(("Image", "PointCloud2", "OccupancyGrid"))


def _plain(value: Any) -> Any:
    """Return a Python value, or None if it is not finite, as a range with no answer is in ROS."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _column(values: list[Any]) -> Any:
    try:
        return pa.array(values)
    except OverflowError:  # a 64-bit address
        return pa.array(values, pa.uint64())
