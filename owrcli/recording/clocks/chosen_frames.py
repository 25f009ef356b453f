"""Choose the frames that are to relate a log's clocks."""

from owrcli.common.reporter import Reporter
from owrcli.common.text import counted, listing
from owrcli.recording.clocks.methods import Sync
from owrcli.recording.clocks.reference_tags import with_reference_stamps
from owrcli.recording.log.store import Log
from owrcli.recording.log.thinning import thinned


def with_chosen_frames(log: Log, sync: Sync, interval_s: float | None, reporter: Reporter) -> Log:
    """Return the log with any reference tag's blinks as frames, thinned to `interval_s`."""
    tags = [log.names[code] for code in log.roles.reference_tags]
    if tags and sync != "wired":
        log = with_reference_stamps(log)
        reporter.warn(
            "reference_tags",
            f"{log.name}: {listing(tags)} is surveyed, and blinks without stamping or listening. "
            "So it is taken for a reference tag, whose blinks relate the anchors' clocks.",
        )
    if interval_s is not None:
        rows = log.frames.rows
        log = thinned(log, interval_s)
        reporter.warn(
            "thinned",
            f"{log.name}: --sync-interval {interval_s:g} keeps {log.frames.rows:,} of "
            f"the {counted(rows, 'row')} between anchors.",
        )
    return log
