"""Count each tag's blinks or rounds."""

from collections import Counter

import numpy as np

from owrcli.assessment.inspection.document import TagActivity
from owrcli.common.arrays import Floats, Ints, changes, group_quantile, group_sum, stable_order
from owrcli.common.reporter import Reporter
from owrcli.common.text import naturally
from owrcli.formats.documents import optional
from owrcli.recording.measurements.model import Clock
from owrcli.recording.measurements.source import MeasurementSource, each_window

ENOUGH_ANCHORS = 4
# A tag does a thing if this share of its epochs shows it.
_HABIT_SHARE = 0.2


def count_epochs(
    source: MeasurementSource, jobs: int | None, reporter: Reporter
) -> tuple[dict[str, TagActivity], Ints, Ints, Floats, Counter[str]]:
    """Return the tags, the epochs by their number of anchors, and each anchor's rows and power."""
    size, anchors = len(source.names), len(source.anchors.ids)
    epochs, rows, solvable, timed, interval_s, blinks, ranges, beside = np.zeros((8, size))
    heard_by, receptions = np.zeros(anchors + 1, dtype=int), np.zeros(anchors, dtype=int)
    total_dbm, powers = np.zeros((2, anchors))
    unused = source.unused.copy()
    for excerpt in each_window(source.read, source.windows, "counting blinks", jobs, reporter):
        measured = excerpt.measured
        unused.update(excerpt.unused)
        beside += group_sum(measured.epochs.tag, ~measured.own, size)
        measured = measured.select(np.flatnonzero(measured.own))
        tag, count = measured.epochs.tag, measured.sizes
        own = np.bincount(tag, minlength=size)
        epochs += own
        rows += group_sum(tag, count, size)
        solvable += group_sum(tag, count >= ENOUGH_ANCHORS, size)
        blinks += group_sum(tag, measured.is_blink, size)
        ranges += group_sum(tag, measured.clock == Clock.NONE, size)
        heard_by += np.bincount(count, minlength=anchors + 1)
        receptions += np.bincount(measured.anchor, minlength=anchors)
        if measured.power_dbm is not None:
            total_dbm += group_sum(measured.anchor, np.nan_to_num(measured.power_dbm), anchors)
            powers += group_sum(measured.anchor, ~np.isnan(measured.power_dbm), anchors)
        order = stable_order(tag)
        again = ~changes(tag[order])[1:]
        step_s = np.diff(measured.epochs.time_s[order])[again]
        usual_s = group_quantile(tag[order][1:][again], step_s, size)
        timed += own * (usual_s > 0)
        interval_s += own * np.nan_to_num(usual_s)

    def does(n: int) -> str:
        blinking, ranging, listening = (
            np.array([blinks[n], ranges[n], beside[n]]) > _HABIT_SHARE * epochs[n]
        )
        if blinking:
            return "blinks and listens" if ranging or listening else "blinks"
        return "ranges" if ranging else "listens"

    tags = {
        source.names[n]: TagActivity(
            blinks=int(epochs[n]),
            rate_hz=optional(timed[n] / interval_s[n]) if timed[n] else None,
            anchors=float(rows[n] / epochs[n]),
            solvable=int(solvable[n]),
            does=does(n),
        )
        for n in np.flatnonzero(epochs).tolist()
    }
    power_dbm = total_dbm / np.where(powers > 0, powers, np.nan)
    return (
        {n: tags[n] for n in sorted(tags, key=naturally)},
        heard_by,
        receptions,
        power_dbm,
        unused,
    )
