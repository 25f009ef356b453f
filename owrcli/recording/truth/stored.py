"""Read a file of truth, tell its form, and keep it on disk by tag."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, fields, replace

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
from owrcli.formats.batches import Reader
from owrcli.recording.truth.frame import TruthAxes
from owrcli.recording.truth.matching import Form, Places, Span, Truth, tag_codes

# By default a track is not interpolated over more than this, or this many of its usual steps.
MAX_GAP_S = 1.0
_MAX_GAP_STEPS = 2.5
# A step is a leap if it is this many times the tag's long steps, which are at this quantile.
_LEAP_STEPS = 3.0
_LONG_QUANTILE = 0.95
_QUATERNION = ("qx", "qy", "qz", "qw")


@dataclass(frozen=True)
class _Lines(Places):
    line: Ints
    attitude: Floats  # x, y, z and w of a quaternion, if the file has them


class StoredTruth:
    """`tags` is empty for a file that names none."""

    def __init__(
        self,
        reader: Reader,
        reporter: Reporter,
        max_gap_s: float | None = None,
        frame: TruthAxes = TruthAxes(),  # noqa: B008 (it is frozen)
    ) -> None:
        self._reader, self._names = reader, Names()
        self._arm_m: Floats = np.zeros(3)
        self.has_attitude = False
        self.file, self.frame, self.span = self._reader.name, frame, Span()
        self._forms: set[Form] = {"still"}
        self._lines = GroupedColumns(self._pieces())
        order: list[Form] = ["stops", "seq", "track", "still"]
        self.form = next(form for form in order if form in self._forms)
        present, usable, dropouts, step_s = [], 0, 0, 0.0
        for whole in self._lines:
            part, lost = self._usable(whole)
            dropouts += lost
            present.append(np.unique(part.tag))
            usable, step_s = usable + len(part.tag), max(step_s, self._check(part))
            self.span |= Span.of(part.time_s) | Span.of(part.end_s)
        if usable == 0:
            remedy = ", or check --truth-axes" if frame.axes != TruthAxes().axes else ""
            raise OwrError(f"{self.file} has no row with x and y. Fill in the positions{remedy}.")
        if dropouts:
            reporter.warn(
                "truth_dropouts",
                f"{self.file}: the track leaps to 0, 0, 0 in {counted(dropouts, 'row')}, which is "
                "how a lost marker is written. Those are taken as gaps.",
                by_share(dropouts, usable),
            )
        if blank := self._lines.rows - usable - dropouts:
            reporter.warn(
                "blank_truth", f"{self.file}: skipped {counted(blank, 'incomplete row')}."
            )
        self._keys, names = np.concatenate(present), self._names.names
        self.tags = [names[key] for key in self._keys] if names else []
        self.max_gap_s = max_gap_s or max(MAX_GAP_S, _MAX_GAP_STEPS * step_s)

    def with_arm(self, arm_m: Floats) -> "StoredTruth":
        """Return the truth of a point on the body, given in the body's own axes."""
        if not self.has_attitude and self.frame.turned(arm_m[None])[0, :2].any():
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
        return self._truth(self._lines.read(0, self._keys[-1] + 1), self._keys)

    def of_tags(self, code: Ints) -> tuple[Truth, Ints]:
        """Return a truth that holds at least these tags, and their codes in it."""
        if self._lines.rows <= PART_ROWS or self.form in ("still", "stops"):
            return self.whole(), code
        wanted = np.unique(code.clip(min=0))
        keys = self._keys[wanted]
        runs = np.split(keys, np.flatnonzero(np.diff(keys) > 1) + 1)
        lines = concatenate([self._lines.read(run[0], run[-1] + 1) for run in runs])
        return self._truth(lines, keys), np.where(code < 0, code, np.searchsorted(wanted, code))

    def _truth(self, lines: _Lines, keys: Ints) -> Truth:
        lines = self._usable(lines)[0]
        if self._arm_m.any():
            arm_m = self.frame.turned(_rotated(self._arm_m, lines.attitude))
            lines = take(
                replace(lines, position_m=lines.position_m + arm_m), ~np.isnan(arm_m[:, 0])
            )
            if len(lines.tag) == 0:
                raise OwrError(
                    f"{self.file}: its attitudes are all empty or zero. Export them too."
                )
        places = Places(**{field.name: getattr(lines, field.name) for field in fields(Places)})
        places, names = replace(places, tag=np.searchsorted(keys, places.tag)), self._names.names
        tags = [names[key] for key in keys] if names else []
        return Truth(self.file, self.form, tags, places, self.max_gap_s)

    def _pieces(self) -> Iterator[tuple[Ints, _Lines]]:
        batch = None
        for batch in self._reader.batches():
            table = batch.table
            tag = self._names.encode_column(table, "tag").clip(min=0)
            seq, start_s, end_s = ints(table, "seq"), floats(table, "start"), floats(table, "end")
            time_s, stops = floats(table, "time"), ~np.isnan(start_s) | ~np.isnan(end_s)
            marks: dict[Form, Bools] = {
                "stops": stops,
                "seq": seq != MISSING,
                "track": ~np.isnan(time_s),
            }
            self._forms |= {form for form, rows in marks.items() if rows.any()}
            position_m = self.frame.applied(np.stack([floats(table, a) for a in "xyz"], axis=1))
            time_s = np.where(stops, start_s, time_s)
            self.has_attitude = set(_QUATERNION) <= set(table.column_names)
            attitude = np.stack([floats(table, name) for name in _QUATERNION], axis=1)
            attitude = attitude[:, : len(_QUATERNION) * self.has_attitude]
            yield tag, _Lines(tag, seq, time_s, end_s, position_m, batch.lines, attitude)
        if batch is None:
            raise OwrError(f"{self.file} has a header but no rows. Check how it was written.")

    def _usable(self, lines: _Lines) -> tuple[_Lines, int]:
        """Return the rows that have all that their form needs, by tag and time, less dropouts.

        Also returns how many of those there were.
        """
        filled = ~np.isnan(lines.position_m[:, 0] + lines.position_m[:, 1])
        if self.form == "seq":
            filled &= lines.seq != MISSING
        elif self.form == "track":
            filled &= ~np.isnan(lines.time_s)
        rows = np.flatnonzero(filled)
        lines = take(lines, rows[order_by(lines.tag[rows], np.nan_to_num(lines.time_s[rows]))])
        lost = _dropouts(lines) & (self.form in ("seq", "track"))
        return take(lines, ~lost), int(lost.sum())

    def _check(self, lines: _Lines) -> float:
        """Refuse rows that contradict each other. Returns the slowest tag's usual step in time."""
        again, step_s = ~changes(lines.tag), np.diff(lines.time_s, prepend=0)
        faults = {}
        if self.form == "still":
            faults["a second position for one tag. Add a time, seq, or start and end column"] = (
                again
            )
        elif self.form == "stops":
            backwards = ~(lines.time_s <= lines.end_s)
            faults["a stop needs a start, and an end that is not before it. Correct it"] = backwards
            faults["stops overlap. Shorten one"] = again & (lines.time_s < np.roll(lines.end_s, 1))
        for text, rows in faults.items():
            if rows.any():
                raise OwrError(f"{self._reader.where(lines.line[rows].min())}: {text}.")
        usual_s = group_quantile(lines.tag[again], step_s[again], 1)
        return float(np.nan_to_num(usual_s).max())


def _rotated(arm_m: Floats, attitude: Floats) -> Floats:
    """v' = v + 2 u x (u x v + w v) for a unit quaternion (u, w). With none, the body is level."""
    if attitude.shape[1] == 0:
        return np.tile(arm_m, (len(attitude), 1))
    size = np.linalg.norm(attitude, axis=1, keepdims=True)
    unit = attitude / np.where(size > 0, size, np.nan)
    u, w = unit[:, :3], unit[:, 3:]
    return np.asarray(arm_m + 2 * np.cross(u, np.cross(u, arm_m) + w * arm_m))


def _dropouts(lines: _Lines) -> Bools:
    """Mark each run of rows at the origin that its tag leaps into or out of."""
    position_m = np.nan_to_num(lines.position_m)
    if not (zero := np.asarray(~position_m.any(axis=1))).any():
        return zero
    again, first = ~changes(lines.tag), changes(lines.tag, zero)
    step_m = np.linalg.norm(np.diff(position_m, axis=0, prepend=0), axis=1)
    moving = ~first & (step_m > 0)
    long_m = group_quantile(lines.tag[moving], step_m[moving], lines.tag.max() + 1, _LONG_QUANTILE)
    leap = (again & (step_m > _LEAP_STEPS * long_m[lines.tag]))[first]
    return np.asarray(zero & (leap | np.roll(leap, -1))[group_numbers(first)])
