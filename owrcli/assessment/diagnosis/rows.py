"""What the rows' statuses and geometry show to be wrong."""

from collections.abc import Iterator, Sequence

from owrcli.common.findings import NOTE, Finding
from owrcli.common.text import counted, listing, naturally
from owrcli.estimation.fixes.neighbours import shared_tag_finding
from owrcli.estimation.rows import POOR_HDOP, SLOW_S, RowCounts
from owrcli.estimation.site.model import Site

# A trouble is named once this share of the rows has it.
_NOTABLE_SHARE = 0.25
# Each of these findings about the site says why rows have no height.
_CAUSES_OF_NO_HEIGHT = ("height_or_delay", "anchors_in_plane")


def row_findings(counts: RowCounts, site: Site, of_site: Sequence[Finding]) -> Iterator[Finding]:
    """Name each trouble that many rows have, unless a finding about the site explains it."""
    if counts.shared_tags:
        yield shared_tag_finding(counts.shared_tags)
    if counts.mirrored_tags:
        tags = sorted(counts.mirrored_tags, key=naturally)
        yield Finding(
            "other_side",
            "These tags were on the other side of the anchors' plane, at least at times, and are "
            f"solved there: {listing(tags)}.",
            tags=tags,
        )
    if site.needs_height:  # which has been said, and explains the rest
        return
    yield from _troubles(counts, of_site)
    yield from _failures(counts, site)


def _troubles(counts: RowCounts, of_site: Sequence[Finding]) -> Iterator[Finding]:
    """Name what weakens rows that may still have a position."""
    if _is_notable(counts.poor_height, counts):
        yield Finding(
            "poor_height",
            f"Height is poorly determined in {_share(counts.poor_height, counts)}. If the tags' "
            "height is known, give --height.",
        )
    if _is_notable(counts.poor_geometry, counts):
        yield Finding(
            "poor_geometry",
            f"In {_share(counts.poor_geometry, counts)}, the layout makes the error over "
            f"{POOR_HDOP:g} times that of a measurement. Spread the anchors out around the tags.",
        )
    said_as_failure = _is_notable(counts.statuses["insufficient"], counts)
    if _is_notable(counts.few_anchors, counts) and not said_as_failure:
        yield Finding(
            "few_anchors",
            f"In {_share(counts.few_anchors, counts)}, no anchor was to spare. Add anchors, or "
            "clear their view of the tags.",
        )
    if _is_notable(counts.slow_tags, counts):
        yield Finding(
            "slow_tags",
            f"Tags were silent for over {SLOW_S:g} s before {_share(counts.slow_tags, counts)}. "
            "If they move, make them report more often.",
        )
    horizontal = counts.statuses["horizontal"]
    explained = any(one.code in _CAUSES_OF_NO_HEIGHT and one.level != NOTE for one in of_site)
    if _is_notable(horizontal, counts) and not explained:
        yield Finding(
            "horizontal",
            f"There is no height in {_share(horizontal, counts)}, since two heights fit or "
            "nothing checks it. --bounds or --height may settle that.",
        )


def _failures(counts: RowCounts, site: Site) -> Iterator[Finding]:
    """Name each status that leaves many rows without a position."""
    axes = site.space.axes
    with_height = " One fewer will do with --height." if axes == 3 else ""
    reasons = {
        "insufficient": f"fewer than {axes + 1} anchors heard them, or {axes} ranged.{with_height}",
        "unsynced": "the anchors' clocks were not related just then. owr inspect shows the frames.",
        "ambiguous": "two places fit. --bounds or --height may choose between them.",
        "inconsistent": "their arrivals contradict each other. owr calibrate checks the survey.",
        "imprecise": f"their sigma is over --max-sigma, which is {site.precision.sigma_m:.2f} m "
        "among the anchors.",
        "outside": "they solve where no tag should be. Check --bounds, --height and the survey.",
    }
    for status, reason in reasons.items():
        if _is_notable(counts.statuses[status], counts):
            share = _share(counts.statuses[status], counts)
            yield Finding(status, f"{share} are {status}: {reason}")


def summary(counts: RowCounts) -> str:
    """Return the closing line, which counts the rows by their status."""
    failures = [name for name, rows in counts.statuses.most_common() if rows and name != "ok"]
    by_status = ", ".join(f"{counts.statuses[name]:,} {name}" for name in ["ok", *failures])
    said = f"{counted(counts.rows, _noun(counts))}: {by_status}"
    if counts.unchecked:
        said += (
            f"; {counts.unchecked:,} used only the minimum of anchors, so a wrong one would not "
            "show"
        )
    if counts.reckoned:
        said += f"; {counts.reckoned:,} rest on odometry alone"
    if counts.at_bounds:
        said += f"; {counts.at_bounds:,} ok held at --bounds"
    return said


def _is_notable(rows: int, counts: RowCounts) -> bool:
    return rows > _NOTABLE_SHARE * counts.rows


def _share(rows: int, counts: RowCounts) -> str:
    return f"{rows / counts.rows:.0%} of the {_noun(counts)}s"


def _noun(counts: RowCounts) -> str:
    return "blink" if counts.blinks == counts.rows else "row"
