"""Read a file of truth, tell its form, and keep it on disk by tag."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    concatenate,
    group_numbers,
    group_quantile,
    order_by,
    take,
)
from owrcli.common.findings import by_share
from owrcli.common.grouped import PART_ROWS, GroupedColumns
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.arrow import MISSING, Names, floats, ints
from owrcli.formats.batches import Batch, Reader
from owrcli.recording.truth.frame import TruthAxes
from owrcli.recording.truth.matching import Form, Places, Span, Truth, tag_codes

# By default a track is not interpolated over more than this, or this many of its usual steps.
_MAX_GAP_S = 1.0
_MAX_GAP_STEPS = 2.5
# A step is a leap if it is this many times the tag's long steps, which are at this quantile.
_LEAP_STEPS = 3.0
_LONG_QUANTILE = 0.95
_QUATERNION = ("qx", "qy", "qz", "qw")
# A file has the first of these forms that any of its rows has the cells for.
_FORMS: tuple[Form, ...] = ("stops", "seq", "track", "still")


@dataclass(frozen=True)
class _Lines(Places):
    """Rows of the file as they are kept on disk. `tag` holds keys, which count all its tags."""

    line: Ints
    attitude: Floats  # x, y, z and w of a quaternion, or no columns if the file has none


@dataclass
class _Overview:
    """What one pass over all the rows of a truth finds."""

    keys: list[Ints]  # of the tags that have usable rows, part by part
    span: Span
    usable_rows: int = 0
    dropout_rows: int = 0
    slowest_step_s: float = 0.0  # the largest of the tags' median steps in time


class StoredTruth:
    """A file of truth, checked and kept on disk. `whole` and `of_tags` read it back.

    `tags` lists those that have usable rows, and is empty for a file that names none. A tag's code
    is its place in that list.
    """

    def __init__(
        self,
        reader: Reader,
        reporter: Reporter,
        max_gap_s: float | None = None,
        frame: TruthAxes = TruthAxes(),  # noqa: B008 (it is frozen)
    ) -> None:
        self.file = reader.name
        self.frame = frame
        self._reader = reader
        self._arm_m: Floats = np.zeros(3)

        # Reading the file fills in these four.
        self.has_attitude = False
        self._names = Names()
        self._stop_names = Names()
        self._forms_seen: set[Form] = {"still"}
        self._lines = GroupedColumns(self._pieces())
        self.form = next(form for form in _FORMS if form in self._forms_seen)

        overview = self._check_all()
        self._report_unusable(overview, reporter)
        self._keys = np.concatenate(overview.keys)  # of each code
        self.tags = self._names_of(self._keys)
        self.stop_names = self._stop_names.names
        self.span = overview.span
        self.max_gap_s = max_gap_s or max(_MAX_GAP_S, _MAX_GAP_STEPS * overview.slowest_step_s)

    def with_arm(self, arm_m: Floats) -> "StoredTruth":
        """Return the truth of a point on the body, given in the body's own axes."""
        is_vertical = not self.frame.turned(arm_m[None])[0, :2].any()
        if not self.has_attitude and not is_vertical:
            raise OwrError(
                f"{self.file} has no attitude, so only a lever arm that points straight up or down "
                "can be applied. Export quaternions, or name them: --column truth.qx=HEADER."
            )
        moved = copy(self)
        moved._arm_m = arm_m
        return moved

    def codes(self, names: list[str], reporter: Reporter) -> Ints:
        """Return this truth's code for each name, or MISSING."""
        return tag_codes(self.file, self.tags, names, np.arange(len(names)), reporter)

    def whole(self) -> Truth:
        """Return the truth of all the tags, in memory."""
        return self._truth(self._lines.read(0, self._keys[-1] + 1), self._keys)

    def of_tags(self, code: Ints) -> tuple[Truth, Ints]:
        """Return a truth that holds at least these tags, and their codes in it."""
        if self._lines.rows <= PART_ROWS or self.form in ("still", "stops"):
            return self.whole(), code
        wanted = np.unique(code.clip(min=0))
        keys = self._keys[wanted]
        # Keys that follow one another are read in one go.
        runs = np.split(keys, np.flatnonzero(np.diff(keys) > 1) + 1)
        lines = concatenate([self._lines.read(run[0], run[-1] + 1) for run in runs])
        new_code = np.where(code < 0, code, np.searchsorted(wanted, code))
        return self._truth(lines, keys), new_code

    def of_tag(self, code: int) -> Places:
        """Return the rows of one tag."""
        keys = self._keys[code : code + 1]
        return self._truth(self._lines.read(keys[0], keys[0] + 1), keys).places

    def _names_of(self, keys: Ints) -> list[str]:
        names = self._names.names
        return [names[key] for key in keys] if names else []

    def _truth(self, lines: _Lines, keys: Ints) -> Truth:
        """Return the truth in these lines, in which each tag's code is its place among `keys`."""
        lines, _ = self._usable(lines)
        if self._arm_m.any():
            lines = self._moved_by_arm(lines)
        places = Places(
            tag=np.searchsorted(keys, lines.tag),
            seq=lines.seq,
            time_s=lines.time_s,
            end_s=lines.end_s,
            position_m=lines.position_m,
            yaw_rad=lines.yaw_rad,
            name=lines.name,
        )
        return Truth(
            file=self.file,
            form=self.form,
            tags=self._names_of(keys),
            places=places,
            max_gap_s=self.max_gap_s,
        )

    def _moved_by_arm(self, lines: _Lines) -> _Lines:
        """Add the lever arm to each position, and drop those whose attitude is empty or zero."""
        arm_m = self.frame.turned(_rotated(self._arm_m, lines.attitude))
        usable = ~np.isnan(arm_m[:, 0])
        if not usable.any():
            raise OwrError(f"{self.file}: its attitudes are all empty or zero. Export them too.")
        return take(replace(lines, position_m=lines.position_m + arm_m), usable)

    def _pieces(self) -> Iterator[tuple[Ints, _Lines]]:
        """Yield the keys and the lines of each batch of the file."""
        is_empty = True
        for batch in self._reader.batches():
            is_empty = False
            lines = self._read_batch(batch)
            yield lines.tag, lines
        if is_empty:
            raise OwrError(f"{self.file} has a header but no rows. Check how it was written.")

    def _read_batch(self, batch: Batch) -> _Lines:
        """Return a batch's lines, and note which forms and columns it has."""
        table = batch.table
        seq = ints(table, "seq")
        time_s = floats(table, "time")
        start_s = floats(table, "start")
        end_s = floats(table, "end")
        is_stop = ~np.isnan(start_s) | ~np.isnan(end_s)
        if is_stop.any():
            self._forms_seen.add("stops")
        if (seq != MISSING).any():
            self._forms_seen.add("seq")
        if not np.isnan(time_s).all():
            self._forms_seen.add("track")

        self.has_attitude = set(_QUATERNION) <= set(table.column_names)
        if self.has_attitude:
            attitude = np.stack([floats(table, name) for name in _QUATERNION], axis=1)
        else:
            attitude = np.zeros((len(table), 0))
        position = np.stack([floats(table, axis) for axis in "xyz"], axis=1)
        no_names = np.full(len(table), MISSING, np.int32)
        return _Lines(
            tag=self._names.encode_column(table, "tag").clip(min=0),
            seq=seq,
            time_s=np.where(is_stop, start_s, time_s),
            end_s=end_s,
            position_m=self.frame.applied(position),
            yaw_rad=self._yaw_rad(attitude, floats(table, "yaw")),
            name=self._stop_names.encode_column(table, "name") if is_stop.any() else no_names,
            line=batch.lines,
            attitude=attitude,
        )

    def _yaw_rad(self, attitude: Floats, given_rad: Floats) -> Floats:
        """Return the direction on the floor of the body's x axis, or NaN if it is not given."""
        if not self.has_attitude:
            return given_rad.astype(np.float32)
        ahead = self.frame.turned(_rotated(np.array([1.0, 0, 0]), attitude))
        return np.asarray(np.arctan2(ahead[:, 1], ahead[:, 0]), np.float32)

    def _usable(self, lines: _Lines) -> tuple[_Lines, int]:
        """Return the rows that have all that their form needs, by tag and time, less dropouts.

        Also returns how many dropouts there were.
        """
        filled = ~np.isnan(lines.position_m[:, 0] + lines.position_m[:, 1])
        if self.form == "seq":
            filled &= lines.seq != MISSING
        elif self.form == "track":
            filled &= ~np.isnan(lines.time_s)
        rows = np.flatnonzero(filled)
        lines = take(lines, rows[order_by(lines.tag[rows], np.nan_to_num(lines.time_s[rows]))])
        if self.form in ("still", "stops"):
            return lines, 0
        lost = _dropouts(lines)
        return take(lines, ~lost), int(np.count_nonzero(lost))

    def _check_all(self) -> _Overview:
        """Go through all the rows, part by part, and refuse those that contradict each other."""
        overview = _Overview(keys=[], span=Span())
        for part in self._lines:
            lines, dropouts = self._usable(part)
            self._refuse_contradictions(lines)
            overview.keys.append(np.unique(lines.tag))
            overview.span |= Span.of(lines.time_s) | Span.of(lines.end_s)
            overview.usable_rows += len(lines.tag)
            overview.dropout_rows += dropouts
            overview.slowest_step_s = max(overview.slowest_step_s, _slowest_step_s(lines))
        return overview

    def _refuse_contradictions(self, lines: _Lines) -> None:
        def refuse(faulty: Bools, text: str) -> None:
            if faulty.any():
                raise OwrError(f"{self._reader.where(lines.line[faulty].min())}: {text}.")

        same_tag = ~changes(lines.tag)
        if self.form == "still":
            refuse(
                same_tag, "a second position for one tag. Add a time, seq, or start and end column"
            )
        elif self.form == "stops":
            in_order = lines.time_s <= lines.end_s  # which is false if either is missing
            refuse(~in_order, "a stop needs a start, and an end that is not before it. Correct it")
            overlaps = same_tag & (lines.time_s < np.roll(lines.end_s, 1))
            refuse(overlaps, "stops overlap. Shorten one")

    def _report_unusable(self, overview: _Overview, reporter: Reporter) -> None:
        """Count the rows that cannot be used, and refuse a file that has no others."""
        if overview.usable_rows == 0:
            remedy = ", or check --truth-axes" if self.frame.axes != TruthAxes().axes else ""
            raise OwrError(f"{self.file} has no row with x and y. Fill in the positions{remedy}.")
        if overview.dropout_rows:
            reporter.warn(
                "truth_dropouts",
                f"{self.file}: the track leaps to 0, 0, 0 in "
                f"{counted(overview.dropout_rows, 'row')}, which is how a lost marker is written. "
                "Those are taken as gaps.",
                by_share(overview.dropout_rows, overview.usable_rows),
            )
        incomplete = self._lines.rows - overview.usable_rows - overview.dropout_rows
        if incomplete and self.form == "stops":
            text = f"{self.file}: skipped {counted(incomplete, 'stop')} with no x or y."
            reporter.warn("blank_stop", f"{text} Fill in each mark's place.")
        elif incomplete:
            reporter.warn(
                "blank_truth", f"{self.file}: skipped {counted(incomplete, 'incomplete row')}."
            )


def _slowest_step_s(lines: _Lines) -> float:
    """Return the largest of the tags' median steps in time, or 0 if none is known."""
    same_tag = ~changes(lines.tag)
    step_s = np.diff(lines.time_s, prepend=0)
    usual_s = group_quantile(lines.tag[same_tag], step_s[same_tag], 1)
    return float(np.nan_to_num(usual_s).max())


def _rotated(arm_m: Floats, attitude: Floats) -> Floats:
    """Return the arm v as each attitude turns it. With no attitudes, the body is level.

    For a unit quaternion (u, w), v' = v + 2 u x (u x v + w v). One that is empty or zero gives NaN.
    """
    if attitude.shape[1] == 0:
        return np.tile(arm_m, (len(attitude), 1))
    size = np.linalg.norm(attitude, axis=1, keepdims=True)
    unit = attitude / np.where(size > 0, size, np.nan)
    u = unit[:, :3]
    w = unit[:, 3:]
    return np.asarray(arm_m + 2 * np.cross(u, np.cross(u, arm_m) + w * arm_m))


def _dropouts(lines: _Lines) -> Bools:
    """Mark each run of rows at the origin that its tag leaps into or out of."""
    position_m = np.nan_to_num(lines.position_m)
    at_origin = np.asarray(~position_m.any(axis=1))
    if not at_origin.any():
        return at_origin
    begins_run = changes(lines.tag, at_origin)
    step_m = np.linalg.norm(np.diff(position_m, axis=0, prepend=0), axis=1)
    moving = ~begins_run & (step_m > 0)
    long_m = group_quantile(lines.tag[moving], step_m[moving], lines.tag.max() + 1, _LONG_QUANTILE)
    is_leap = ~changes(lines.tag) & (step_m > _LEAP_STEPS * long_m[lines.tag])
    leaps_in = is_leap[begins_run]
    leaps_out = np.roll(leaps_in, -1)
    return np.asarray(at_origin & (leaps_in | leaps_out)[group_numbers(begins_run)])
