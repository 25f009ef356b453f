"""Refuse a table whose first rows show that its times are rounded, or that a unit is wrong."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from owrcli.common.arrays import Floats, Ints, changes, group_numbers, group_quantile
from owrcli.common.limits import UNIX_S
from owrcli.errors import OwrError
from owrcli.formats.arrow import Names, floats
from owrcli.formats.columns.units import TIME_UNITS, UNIT_NAMES, likely_small_unit, nearest_unit
from owrcli.formats.tables import ARRIVALS, TRUTH, TableSpec

# For speed, no more rows than this are judged.
_MOST_ROWS = 20_000
# It takes this many steps from round to round to judge times.
_FEWEST_STEPS = 10
# A float32 rounds Unix times to 64 s or more, and a spreadsheet's general format to 100 s or more.
_ROUNDINGS_S = (64, 100)
# Times were rounded if a path has this many rows to each.
_ROWS_A_TIME = 3
# No tag is measured more often than this. Motion capture may be.
_MOST_RATE_HZ = 400.0
_MOST_TRUTH_RATE_HZ = 5_000.0
_USUAL_PERIOD_S = 0.1
_LONG_UNITS = {unit: TIME_UNITS[unit] for unit in ("min", "h", "days")}
# A value that changes by more than a metre takes longer than this to cross its span.
_LEAST_SWEEP_M = 1.0
_LEAST_SWEEP_S = 0.2
# A tag is followed closely if a round takes it under this share of that way.
_CLOSE_SHARE = 0.15
# No tag keeps up this speed over a second.
_MOST_SPEED_M_S = 50.0


@dataclass(frozen=True)
class _Paths:
    """Rows by path and time. A path is a tag together with its anchors, if it has any."""

    row: Ints
    path: Ints
    time: Floats

    @classmethod
    def of(cls, table: Any) -> "_Paths":
        table = table.slice(0, _MOST_ROWS)
        ends = [Names().encode_column(table, name) for name in ("tag", "anchor", "reference")]
        time = floats(table, "time")
        row = np.lexsort([time, *ends])
        row = row[~np.isnan(time[row])]
        return cls(row, group_numbers(changes(*(end[row] for end in ends))), time[row])

    def steps(self, values: Floats, rounds: int = 1) -> Floats:
        """Return how each of these values changes over so many rounds of its path, where known."""
        step = (values[rounds:] - values[:-rounds])[self.path[rounds:] == self.path[:-rounds]]
        return np.asarray(step[~np.isnan(step)])


def check_rounding(file: str, table: Any) -> None:
    """Refuse Unix times that have lost so many digits that many rounds share each."""
    paths = _Paths.of(table)
    step_s = paths.steps(paths.time)
    if len(step_s) < _ROWS_A_TIME or np.count_nonzero(step_s) > len(step_s) / _ROWS_A_TIME:
        return
    is_round = any(not (paths.time % rounding_s).any() for rounding_s in _ROUNDINGS_S)
    if is_round and paths.time.min() > UNIX_S[0]:
        raise OwrError(
            f"{file}: its times have lost their last digits, so many rounds share one such as "
            f"{paths.time[0]:,.0f}. A spreadsheet or float32 probably rounded them. Use the "
            "original file; or if the rounds keep a beat, give --column time= and --interval."
        )


def check_pace(file: str, table: Any, spec: TableSpec) -> None:
    """Refuse times by which rounds come too fast, or by which the tags move too fast."""
    paths = _Paths.of(table)
    step = paths.steps(paths.time)  # in the unknown unit
    if np.count_nonzero(step) < _FEWEST_STEPS:
        return
    period = float(step.mean())  # since a batch of rounds may share one time
    is_too_fast = 1 / period > (_MOST_TRUTH_RATE_HZ if spec is TRUTH else _MOST_RATE_HZ)
    if not is_too_fast and spec is not ARRIVALS:
        value = floats(table, spec.required[-1])[paths.row]
        is_too_fast = period * _rounds_to_sweep(paths, value) < _LEAST_SWEEP_S
    if is_too_fast:
        unit = nearest_unit(_USUAL_PERIOD_S / period, _LONG_UNITS)
        key = "truth.time" if spec is TRUTH else "time"
        raise OwrError(
            f"{file}: its times begin at {paths.time.min():,.5f} and its rounds are {period:.2g} "
            f"apart, which is too fast for seconds, so they seem to be {UNIT_NAMES[unit]}. "
            f"Give --unit {key}={unit}, or --unit {key}=s if they are seconds."
        )


def _rounds_to_sweep(paths: _Paths, value: Floats) -> float:
    """Return how many rounds a path's value takes to cross its span, if it is followed closely."""
    # Noise and rounding would pass for motion from round to round, so it is taken over several.
    change = np.abs(paths.steps(value, _FEWEST_STEPS))
    jitter = np.abs(paths.steps(value))
    if min(len(change), len(jitter)) < _FEWEST_STEPS or np.median(change) == 0:
        return np.inf
    known = ~np.isnan(value)
    low, high = (group_quantile(paths.path[known], value[known], 0, end) for end in (0.1, 0.9))
    span = np.nanmedian(high - low)
    if span < _LEAST_SWEEP_M or np.median(jitter) > _CLOSE_SHARE * span:
        return np.inf
    return float(_FEWEST_STEPS * span / np.median(change))


def check_speeds(file: str, table: Any) -> None:
    """Refuse positions by which the tags move faster than any can."""
    paths = _Paths.of(table)
    place = np.stack([floats(table, axis)[paths.row] for axis in "xyz"], axis=1)
    known = ~np.isnan(place[:, :2]).any(axis=1)
    place = place[known]
    path = paths.path[known]
    time_s = paths.time[known]
    # Complex numbers sort by real part, then imaginary: here by path, then time.
    a_second_on = np.searchsorted(path + 1j * time_s, path + 1j * (time_s + 1))
    later = np.minimum(a_second_on, np.searchsorted(path, path, "right") - 1)
    moves = np.flatnonzero(time_s[later] > time_s)
    if len(moves) == 0:
        return
    way = np.linalg.norm(place[later[moves], :2] - place[moves, :2], axis=1)
    speed = np.median(way / np.maximum(time_s[later[moves]] - time_s[moves], 1))
    if speed > _MOST_SPEED_M_S:
        # A tag is about halfway across its site, and halfway up.
        width = 2 * np.abs(place[:, :2]).max(axis=1).mean()
        unit = likely_small_unit(width, 2 * float(np.median(np.nan_to_num(place[:, 2]))))
        raise OwrError(
            f"{file}: its tags move by {speed:,.0f} a second, so its positions are not metres "
            f"({UNIT_NAMES[unit]}?). Give --unit fixes={unit}, or --unit fixes=m if they are."
        )
