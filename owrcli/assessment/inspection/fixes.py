"""Count what a file of finished positions holds."""

import numpy as np

from owrcli.assessment.inspection.document import Inspection, TagActivity
from owrcli.common.arrays import Floats, split_by
from owrcli.common.findings import ranked
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted, naturally
from owrcli.estimation.tracks.stored import OK, StoredFixes


def inspect_fixes(stored: StoredFixes, radio: Radio, reporter: Reporter) -> Inspection:
    """Summarise positions, which say nothing of the anchors."""
    tags = {}
    ends_s = []
    for fixes in stored:
        for rows in split_by(fixes.tag):
            time_s = np.unique(fixes.time_s[rows])
            time_s = time_s[~np.isnan(time_s)]
            ends_s += [*time_s[:1], *time_s[-1:]]
            tags[stored.tags[fixes.tag[rows[0]]]] = TagActivity(
                blinks=len(rows),
                rate_hz=_rate_hz(time_s),
                anchors=0.0,
                solvable=int(np.count_nonzero(fixes.status[rows] == OK)),
                does="has positions",
            )
    start_s = float(min(ends_s, default=0))
    return Inspection(
        name=stored.file,
        kind=f"Ready-made positions of {counted(len(tags), 'tag')}.",
        has_stamps=False,
        radio=radio,
        has_time=bool(ends_s),
        start=start_s,
        span=float(max(ends_s, default=0)) - start_s,
        counts={"rows": stored.rows, "positions": sum(tag.solvable for tag in tags.values())},
        anchors={},
        tags={name: tags[name] for name in sorted(tags, key=naturally)},
        links=[],
        gaps=[],
        heard_by={},
        findings=ranked(reporter.findings),
    )


def _rate_hz(time_s: Floats) -> float | None:
    return float(1 / np.median(np.diff(time_s))) if len(time_s) > 1 else None
