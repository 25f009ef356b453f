"""The delays that the tags show, and what has changed since a saved calibration was made."""

from collections.abc import Iterator, Sequence

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.findings import Finding, culprits
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.common.text import listing, naturally
from owrcli.estimation.calibration.links import MIN_EXCESS_M
from owrcli.estimation.calibration.saved import SavedCalibration
from owrcli.estimation.calibration.site_calibration import SiteCalibration
from owrcli.estimation.site.posterior import SiteFit
from owrcli.formats.calibration import Calibration, anchor_figures

# A delay that the tags show is named from this size.
_NOTABLE_DELAY_M = 0.2
# A saved delay is named if it has changed by this much. If the links' ranges typically have, they
# are of other radios.
_NOTABLE_CHANGE_M = 0.1
# Antenna delays that were never set make ranges long, and alike. Ranges that are short by this
# much, or differ by as much, more likely hold the error of a clock's rate over a reply.
_SINGLE_SIDED_M = 1.0
# Antennas' delays do not differ by this much, so on a cabled site it is the cables that do.
_CABLE_M = 1.0


def delay_findings(site: SiteCalibration) -> Iterator[Finding]:
    """Say what the tags' measurements added to the calibration that corrected them."""
    ids = list(site.calibration.anchors)
    added_m = _added_delays_m(site, ids)
    saved = site.saved
    if saved is None:
        yield from _of_new_delays(site, ids, added_m)
        return

    master = site.fit.seen.links.master
    if master is not None:
        # A beacon that comes by a longer way sets its receiver's clock back, so blinks seem early.
        blocked = np.flatnonzero(added_m < -MIN_EXCESS_M)
        links = {(ids[master], ids[n]): -added_m[n] for n in blocked if n != master}
        yield from _of_blocked_links(links, saved)
        added_m[blocked[blocked != master]] = 0
    notable = np.flatnonzero(np.abs(added_m) > _NOTABLE_CHANGE_M)
    if len(notable):
        yield Finding(
            "stale_calibration",
            f"This recording disagrees with {saved.file} at {_shown(notable, ids, added_m)}, so "
            "that is corrected. The site has changed, or the calibration covered another part of "
            "it. Calibrate again.",
            anchors=[ids[n] for n in notable],
        )


def standing_delays(saved: SavedCalibration | None, news: Sequence[Finding]) -> Iterator[Finding]:
    """Name again each late anchor of a saved calibration, unless the `news` say that it changed.

    The calibration takes its delay off, so the recording would not show it otherwise.
    """
    if saved is None:
        return
    changed = culprits(news, "stale_calibration")
    changed |= {name for one in news if one.code == "stale_calibration" for name in one.anchors}
    for earlier in saved.calibration.findings:
        names = set(earlier.anchors)
        still_applies = names <= set(saved.calibration.anchors) and not names & changed
        if earlier.code == "late_anchor" and names and still_applies:
            text = (
                f"Anchor {listing(earlier.anchors)} had a wrong delay when {saved.file} was made, "
                "and that is still taken off. Check its antenna delay and its cable."
            )
            yield Finding("late_anchor", text, anchors=earlier.anchors, harm=earlier.harm)


def _added_delays_m(site: SiteCalibration, ids: list[str]) -> Floats:
    """Return what the tags add to each anchor's bias, or 0 if that is noise or named already."""
    fit = site.fit
    after = site.calibration
    before_m = np.nan_to_num(anchor_figures(site.evidence.calibration, ids, "bias"))
    added_m = anchor_figures(after, ids, "bias") - before_m
    sigma_m = anchor_figures(after, ids, "bias_sigma")
    if fit.seen.range_mask.any():
        # A range holds the tag's delay as well as the anchor's.
        added_m += np.median(fit.state.delay_m[len(ids) :])
        sigma_m = _range_sigmas_m(fit)
        if site.saved is None:
            known_from_links = ~np.isnan(anchor_figures(after, ids, "delay"))
            added_m[known_from_links] = 0
    may_be_noise = np.abs(added_m) < NOISE_SIGMAS * sigma_m
    added_m[fit.model.blocked | fit.model.late | may_be_noise] = 0
    return added_m


def _range_sigmas_m(fit: SiteFit) -> Floats:
    """Return the sigma of the sum of each anchor's delay and the tags' mean one."""
    columns = fit.model.columns
    of_tags = np.full((columns.anchors, columns.tags), 1 / max(columns.tags, 1))
    jacobian = np.hstack([np.eye(columns.anchors), of_tags])
    covariance_m2 = jacobian @ fit.covariance_of(columns.delay) @ jacobian.T
    return np.asarray(np.sqrt(np.abs(np.diag(covariance_m2))))


def _of_new_delays(site: SiteCalibration, ids: list[str], added_m: Floats) -> Iterator[Finding]:
    notable = np.flatnonzero(np.abs(added_m) > _NOTABLE_DELAY_M)
    if len(notable) == 0:
        return
    kind = "ranges" if site.fit.seen.range_mask.any() else "blinks"
    spread_m = np.nanmax(added_m) - np.nanmin(added_m)
    if site.evidence.source.sync == "wired" and kind == "blinks" and spread_m > _CABLE_M:
        yield _of_cables(site, ids, added_m, notable)
        return
    cause = "The firmware may lack its antenna delays, but a wrong survey can look the same."
    is_alike = len(notable) == len(ids) and np.ptp(added_m) < _NOTABLE_DELAY_M
    if kind == "ranges" and is_alike and np.abs(added_m).min() > _SINGLE_SIDED_M:
        cause = (
            "It is alike at every anchor, so it may as well be the tags' own: check the antenna "
            "delays in their firmware first. Single-sided ranging does that too, unless it allows "
            "for the crystals' rates."
        )
    elif kind == "ranges" and max(-np.nanmin(added_m), np.ptp(added_m[notable])) > _SINGLE_SIDED_M:
        cause = (
            "Single-sided ranging does that, unless it allows for the crystals' rates, and so do "
            "wrong antenna delays."
        )
    yield Finding(
        f"bias_from_{kind}",
        f"The {kind} show a delay at {_shown(notable, ids, added_m)}, which is taken off. {cause} "
        "owr calibrate --truth checks.",
        anchors=[ids[n] for n in notable],
    )


def _of_cables(site: SiteCalibration, ids: list[str], added_m: Floats, notable: Ints) -> Finding:
    # An anchor whose clock comes by a longer cable counts behind the others, so it stamps early.
    later_ns = 1e9 * (np.nanmax(added_m) - added_m) / site.calibration.radio.light_m_s
    shortest = int(np.nanargmax(added_m))
    shown = listing(f"{ids[n]} ({later_ns[n]:.0f} ns)" for n in np.flatnonzero(later_ns > 0))
    return Finding(
        "cable_delays",
        f"The clock's cables seem to differ: it reaches {ids[shortest]} first, and later {shown}. "
        "That is taken off. owr calibrate -o saves these delays, and with --truth checks them.",
        anchors=[ids[n] for n in notable],
    )


def _shown(anchors: Ints, ids: list[str], delay_m: Floats) -> str:
    return listing(f"{ids[n]} ({delay_m[n]:+.2f} m)" for n in anchors)


def link_changes(
    own: Calibration, saved: SavedCalibration | None, causes: Sequence[Finding]
) -> Iterator[Finding]:
    """Say how the links differ from the saved ones, but for those that the `causes` explain."""
    if saved is None:
        return
    saved_m = {link.ends: link.range for link in saved.calibration.links}
    named = culprits(causes, "stale_calibration")
    change_m = {
        (link.a, link.b): link.range - before_m
        for link in own.links
        if link.range is not None
        and (before_m := saved_m.get(link.ends)) is not None
        and not link.ends & named
    }
    usual_m = np.median(np.abs(list(change_m.values()))) if change_m else 0.0
    if usual_m > _NOTABLE_CHANGE_M:
        yield Finding(
            "stale_calibration",
            f"The ranges between anchors differ from those in {saved.file} by {usual_m:.2f} m: it "
            "may be a calibration from another site, or other radios. Calibrate again.",
        )
    else:
        longer_m = {ends: size_m for ends, size_m in change_m.items() if size_m > MIN_EXCESS_M}
        yield from _of_blocked_links(longer_m, saved)

    new_links = [link for link in own.links if link.ends not in saved_m]
    has_biases = any(anchor.bias for anchor in saved.calibration.anchors.values())
    if has_biases and saved_m and len(new_links) > len(own.links) / 2:
        yield Finding(
            "stale_calibration",
            f"Most of this log's links are not in {saved.file} (another master?), so its biases "
            "may not hold. Calibrate again.",
        )


def _of_blocked_links(
    longer_m: dict[tuple[str, str], float], saved: SavedCalibration
) -> Iterator[Finding]:
    if longer_m:
        shown = listing(f"{a}-{b} ({size_m:+.2f} m)" for (a, b), size_m in longer_m.items())
        yield Finding(
            "blocked_link",
            f"Links that read longer than when {saved.file} was made: {shown}. Look for what has "
            "been put between those anchors.",
            anchors=sorted({end for ends in longer_m for end in ends}, key=naturally),
        )
