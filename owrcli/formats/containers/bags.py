"""ROS 1 and ROS 2 bags, and MCAP. A topic is read as the table that `rostopic echo -p` prints."""

import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.extras import require
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.columns.layout import TableRequest, best_layout
from owrcli.formats.containers.nested import FieldTree, paths_in, rows_of
from owrcli.formats.containers.typed import TypedTable
from owrcli.formats.files.source import Source
from owrcli.formats.options import Reading
from owrcli.formats.tables import FIXES, TRUTH
from owrcli.formats.text.delimited import Cells

# The library tells the kinds apart by their endings.
_ENDINGS = {b"#ROSBAG V2": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3\0": ".db3"}
_RANGE_TYPE = "sensor_msgs/msg/Range"
# A list may be empty in a topic's first messages, and its fields then do not show.
_MESSAGES_TO_JUDGE = 50
_MESSAGES_AT_ONCE = 5_000
_FIELDS_SHOWN = 40


def is_bag(source: Source) -> bool:
    """ROS 2's databases have these two tables, which their first page lists."""
    if source.starts_with(b"SQLite"):
        source.seekable().seek(0)
        page = source.seekable().read(1 << 16)
        return b"CREATE TABLE topics" in page and b"CREATE TABLE messages" in page
    return source.starts_with(*_ENDINGS)


class Bag(TypedTable):
    """The topics of one bag that hold the wanted table."""

    unit = "message"

    def __init__(self, given: Source | Path, wanted: TableRequest, reading: Reading) -> None:
        self.name = given.name if isinstance(given, Source) else str(given)
        self._stack = ExitStack()
        reading.reporter.paths.add(self.name)
        try:
            self._open(given)
            topics = self._choose(wanted, reading)
        except BaseException:
            self.close()
            raise
        self._topics, self.headers = topics, self._headers(topics[0], by_place=True)
        reading.reporter.warn("format", f"{self.name} is a ROS bag; read {listing(topics)}.")

    def close(self) -> None:
        self._stack.close()

    def _open(self, given: Source | Path) -> None:
        reason = f"{self.name} is a ROS bag"
        highlevel, types = (
            require(f"rosbags.{n}", "ros", reason) for n in ("highlevel", "typesys")
        )
        path = given if isinstance(given, Path) else self._named(given)
        # Older ROS 2 bags do not define their types, so only the standard ones can be read.
        standard = types.get_typestore(types.Stores.ROS2_HUMBLE)
        with self._readable():
            self._reader = self._stack.enter_context(
                highlevel.AnyReader([path], default_typestore=standard)
            )
            self._samples = {
                topic: [
                    message for _, message in islice(self._messages([topic]), _MESSAGES_TO_JUDGE)
                ]
                for topic, about in self._reader.topics.items()
                if about.msgtype in self._reader.typestore.fielddefs
                and not _is_bulky(about.msgtype)
            }

    def _named(self, source: Source) -> Path:
        """Return a path to the bag that has the ending of its kind."""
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
        """The library and its decompressors raise many kinds of error on a damaged bag."""
        try:
            yield
        except Exception as error:
            raise OwrError(
                f"{self.name} is a damaged bag ({error}). If its recording was cut short, mend it "
                "with rosbag reindex, ros2 bag reindex or mcap recover."
            ) from error

    def _messages(self, topics: list[str]) -> Iterator[tuple[dict[str, Any], Any]]:
        """Yield each message with when it was recorded, and the last part of its topic."""
        connections = [one for one in self._reader.connections if one.topic in topics]
        for connection, time_ns, data in self._reader.messages(connections):
            message = self._reader.deserialize(data, connection.msgtype)
            about = {"time": time_ns, "topic": connection.topic.rpartition("/")[2]}
            if connection.msgtype == _RANGE_TYPE and not message.header.frame_id:
                message.header.frame_id = about["topic"]
            yield about, message

    def _fields(self, topic: str, by_place: bool = False) -> list[str]:
        messages = self._samples.get(topic, [])
        return list(dict.fromkeys(path for one in messages for path in paths_in(one, by_place)))

    def _headers(self, topic: str, by_place: bool = False) -> list[str]:
        return ["time", "topic", *(f"field.{path}" for path in self._fields(topic, by_place))]

    def _choose(self, wanted: TableRequest, reading: Reading) -> list[str]:
        is_truth = TRUTH in wanted.specs
        option = "--truth-topic" if is_truth else "--topic"
        pattern = (reading.options.truth_topic if is_truth else reading.options.topic) or ""
        named = [t for t in self._reader.topics if fnmatchcase(t.lstrip("/"), pattern.lstrip("/"))]
        if pattern and not named:
            raise OwrError(f'{self.name} has no topic "{pattern}". {self._listing()}')
        # Nearly every bag has poses, so they must not pass for the measurements that are asked for.
        specs = [
            s
            for s in wanted.specs
            if s is not FIXES or s is wanted.specs[0] or not wanted.anchor_ids
        ]
        asked = TableRequest(specs, wanted.anchor_ids)
        layouts = {
            topic: best_layout(self._headers(topic, by_place=True), asked, reading)
            for topic in named or [topic for topic in self._samples if topic != "/tf_static"]
        }
        ranks = {t: specs.index(one.spec) for t, one in layouts.items() if not one.missing}
        fitting = [topic for topic in ranks if ranks[topic] == min(ranks.values())]
        if not fitting:
            prefix = f"{wanted.side_file}." if wanted.side_file else ""
            example = "x=FIELD" if prefix else "anchor=FIELD --column range=FIELD"
            raise OwrError(
                f"{self.name}: no topic has the fields of {' or '.join(s.name for s in specs)}. "
                f"Name them, as in --column {prefix}{example}. {self._listing(named)}"
            )
        alike = len({self._reader.topics[topic].msgtype for topic in fitting}) == 1
        if len(fitting) > 1 and not ((pattern and alike) or self._one_for_each_anchor(fitting)):
            raise OwrError(
                f"{self.name}: {listing(fitting)} would each do. Choose one with {option}, or "
                f"several of one type with a pattern such as '/uwb/*'; --column anchor=topic "
                f"takes ids from their names. {self._listing(fitting)}"
            )
        return fitting

    def _one_for_each_anchor(self, topics: list[str]) -> bool:
        if any(self._reader.topics[topic].msgtype != _RANGE_TYPE for topic in topics):
            return False
        frames = [{message.header.frame_id for message in self._samples[t]} for t in topics]
        return sum(map(len, frames)) == len(set().union(*frames))

    def _listing(self, topics: list[str] | None = None) -> str:
        def described(topic: str) -> str:
            kind = self._reader.topics[topic].msgtype
            if kind not in self._reader.typestore.fielddefs:
                return f"{topic} ({kind}, which the bag does not define)"
            return f"{topic} ({kind}): {listing(self._fields(topic), _FIELDS_SHOWN)}"

        return f"It has {'; '.join(map(described, topics or self._reader.topics)) or 'no topics'}."

    def pieces(self, headers: list[str], ids: list[str]) -> Iterator[Cells]:
        paths = {header: header.removeprefix("field.") for header in headers}
        tree, messages = (
            FieldTree.of(paths[header] for header in headers if header.startswith("field.")),
            enumerate(self._messages(self._topics), 1),
        )
        while True:
            with self._readable():
                some = list(islice(messages, _MESSAGES_AT_ONCE))
            if not some:
                return
            rows, broken = [], []
            for number, (about, message) in some:
                try:
                    rows += [(number, row, about) for row in rows_of(message, tree)]
                except ValueError:
                    broken.append((number, "its lists differ in length"))
            columns = {
                header: [_plain(about.get(header, row.get(path))) for _, row, about in rows]
                for header, path in paths.items()
            }
            numbers = np.array([number for number, *_ in rows], dtype=int)
            yield Cells(pa.table({h: _column(v) for h, v in columns.items()}), numbers, broken)


def _is_bulky(kind: str) -> bool:
    """Pictures and point clouds hold no ranges, and are slow to look into."""
    return kind.endswith(("Image", "PointCloud2", "OccupancyGrid"))


def _plain(value: Any) -> Any:
    """ROS gives an infinite range where nothing answered."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _column(values: list[Any]) -> Any:
    try:
        return pa.array(values)
    except OverflowError:  # a 64-bit address
        return pa.array(values, pa.uint64())
