"""Read a saved calibration, check that it is this site's, and lay it over the log's own."""

import json
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.radio import Radio, choose_radio
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import (
    SURFACE_DIMENSIONS,
    VERSION,
    AnchorCalibration,
    Calibration,
    TruthCalibration,
    anchor_figures,
)
from owrcli.formats.documents import from_json
from owrcli.formats.files.source import PathName, display_name, read_text
from owrcli.formats.options import Reading
from owrcli.formats.tables import DIFFERENCES, LOG, TableSpec

# If the surveyed distance between two anchors has changed by more than this, one of them has moved.
_MOST_DISTANCE_CHANGE_M = 0.1
# Tick rates within this share of each other are one rate, spelled two ways.
_SAME_RATE_SHARE = 1e-6
# The one finding that a saved calibration carries into later runs.
DOUBTFUL_TRUTH = "doubtful_truth"
_REMEDY = "Give this site's calibration, or leave off --calibration."


@dataclass(frozen=True)
class SavedCalibration:
    """A calibration from an earlier run, and what to call it."""

    calibration: Calibration
    file: str


def load_calibration(
    given: Calibration | PathName | None, reading: Reading
) -> SavedCalibration | None:
    """Read the file that --calibration names. From Python, it may be a calibration already."""
    if given is None:
        return None
    if isinstance(given, Calibration):
        return SavedCalibration(given, "the calibration")
    return SavedCalibration(_read_calibration(given, reading), display_name(given))


def _read_calibration(path: PathName, reading: Reading) -> Calibration:
    file = display_name(path)
    text = read_text(path, reading)
    if not text.strip():
        raise OwrError(f"{file} is empty. Check that owr calibrate -o ended without an error.")
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        where = f"{file}, line {error.lineno}" if isinstance(error, json.JSONDecodeError) else file
        raise OwrError(f"{where}: not valid JSON. Give a file from owr calibrate -o.") from None
    version = data.get("version") if isinstance(data, dict) else None
    if not isinstance(version, int | float):
        raise OwrError(f"{file} is not a calibration. Give a file from owr calibrate -o.")
    if version > VERSION:
        raise OwrError(f"{file} has version {version}; this owr reads up to {VERSION}. Upgrade it.")
    saved = from_json(Calibration, data, file)
    try:
        choose_radio(saved.radio.name, saved.radio.tick_hz, saved.radio.counter_bits)
    except OwrError as error:
        raise OwrError(f"{file} has a wrong radio. {error}") from None
    if saved.learnt and _is_damaged(saved.learnt):
        raise OwrError(f"{file}: what is under learnt is damaged. Run owr calibrate again.")
    return saved


def _is_damaged(learnt: TruthCalibration) -> bool:
    """Return whether a list has the wrong length, or a surface has no width."""
    places = (*learnt.positions.values(), learnt.low, learnt.high)
    if any(len(place) != 3 for place in places):
        return True
    for surface in learnt.surfaces:
        has_all_centres = len(surface.centres) == SURFACE_DIMENSIONS[surface.of] * len(
            surface.weights
        )
        has_width = surface.width > 0 and not np.isclose(surface.width, 0)
        if not (surface.weights and has_all_centres and has_width):
            return True
    return False


def usable_part(
    saved: SavedCalibration,
    recording: str,
    spec: TableSpec,
    anchors: Anchors,
    radio: Radio,
    reporter: Reporter,
) -> SavedCalibration | None:
    """Return what applies of a calibration. Its biases belong to the kind of input it came from."""
    calibration = saved.calibration
    is_foreign = calibration.made_from != spec.name
    has_map = calibration.learnt is not None and len(calibration.learnt.surfaces) > 0
    is_replayed_log = calibration.made_from == "log" and spec is DIFFERENCES
    if has_map and is_replayed_log:
        calibration = _without_biases(calibration)  # owr replay has taken those off
    elif spec is LOG and is_foreign:
        raise OwrError(
            f"{saved.file} was made from {calibration.made_from}, whose biases are not those of a "
            "log's stamps. Calibrate from a log, or leave off --calibration."
        )
    elif is_foreign:
        warn_already_synced(recording, spec, reporter)
        return None
    return replace(saved, calibration=check_site(calibration, saved.file, anchors, radio, reporter))


def warn_already_synced(recording: str, spec: TableSpec, reporter: Reporter) -> None:
    """Warn that what was given for a log's stamps does nothing to this table."""
    reporter.warn(
        "already_synced",
        f"{recording} holds {spec.name}, so --sync and a calibration that was made from anything "
        "else have no effect. Give them to owr replay.",
    )


def check_site(
    saved: Calibration, file: str, anchors: Anchors, radio: Radio, reporter: Reporter
) -> Calibration:
    """Return the part that applies to these anchors, or refuse another site's."""
    if abs(saved.radio.tick_hz / radio.tick_hz - 1) > _SAME_RATE_SHARE:
        raise OwrError(
            f"{file} was made for counters of {saved.radio.tick_hz:.6g} Hz, but the log is read "
            f"at {radio.tick_hz:.6g} Hz. Give the same --radio and --tick-hz for both."
        )
    shared = [name for name in anchors.ids if name in saved.anchors]
    shares_most = 2 * len(shared) > min(len(anchors.ids), len(saved.anchors))
    if not shares_most:
        raise OwrError(
            f"{file} is a calibration from another site: it has anchors {listing(saved.anchors)}, "
            f"and {anchors.file} has {listing(anchors.ids)}. {_REMEDY}"
        )
    moved = _moved_anchors(saved, shared, anchors)
    if 2 * len(moved) >= len(shared):
        raise OwrError(
            f"{file} is a calibration from another site, or another layout: {listing(moved)} "
            f"stood elsewhere than in {anchors.file}. {_REMEDY}"
        )
    kept = [name for name in shared if name not in moved]
    lacking = [name for name in anchors.ids if name not in kept]
    if lacking:
        reporter.warn(
            "partial_calibration",
            f"{file} lacks {listing(lacking)}, or has it at another position, so that is "
            "calibrated from the log itself. Run owr calibrate again.",
            anchors=lacking,
        )
    return _only_for(saved, kept)


def _moved_anchors(saved: Calibration, shared: list[str], anchors: Anchors) -> list[str]:
    """Return the anchors, of those `shared`, that stand elsewhere than when `saved` was made.

    Distances are compared, so that a new origin or new axes move nothing. The anchor with the most
    changed distances is blamed first, until no change is left.
    """
    names = [name for name in shared if len(saved.anchors[name].position or ()) == 3]
    if len(names) < 2:
        return []
    earlier = Anchors(names, np.array([saved.anchors[name].position for name in names]))
    then = np.arange(len(names))
    now = np.array([anchors.ids.index(name) for name in names])
    change_m = earlier.distance_m(then[:, None], then) - anchors.distance_m(now[:, None], now)
    changed = np.abs(change_m) > _MOST_DISTANCE_CHANGE_M
    moved = []
    while changed.any():
        worst = int(np.count_nonzero(changed, axis=1).argmax())
        changed[worst, :] = False
        changed[:, worst] = False
        moved.append(names[worst])
    return moved


def _only_for(saved: Calibration, ids: list[str]) -> Calibration:
    """Drop all that a calibration says of other anchors than these."""
    kept = {name: saved.anchors[name] for name in ids}
    links = [link for link in saved.links if link.a in kept and link.b in kept]
    learnt = saved.learnt
    if learnt is not None:
        surfaces = [one for one in learnt.surfaces if one.anchor is None or one.anchor in kept]
        positions = {name: place for name, place in learnt.positions.items() if name in kept}
        learnt = replace(learnt, surfaces=surfaces, positions=positions)
    return replace(saved, anchors=kept, links=links, learnt=learnt)


def _without_biases(saved: Calibration) -> Calibration:
    """Drop the constant biases, the links and the scale, and keep the learnt surfaces."""
    anchors = {name: replace(anchor, bias=None) for name, anchor in saved.anchors.items()}
    return replace(saved, anchors=anchors, links=[], scale=0.0)


def overlay(own: Calibration, saved: Calibration) -> Calibration:
    """Take offsets, delays and biases from `saved`, and the state of the links from the log."""
    rate_ratio = _reference_rate_ratio(own, saved)
    anchors = {
        name: _overlay_anchor(anchor, saved.anchors.get(name), rate_ratio)
        for name, anchor in own.anchors.items()
    }
    ranged_now = {link.ends for link in own.links if link.range is not None}
    return replace(
        own,
        anchors=anchors,
        links=own.links + [link for link in saved.links if link.ends not in ranged_now],
        tags=saved.tags,
        scale=saved.scale,
        findings=[one for one in saved.findings if one.code == DOUBTFUL_TRUTH],
        learnt=saved.learnt,
        absolute=saved.absolute,
        drift_wander=saved.drift_wander or own.drift_wander,
    )


def with_saved_links(overlaid: Calibration, saved: Calibration) -> Calibration:
    """Prefer each saved link to the log's own, as a system must that cannot look ahead."""
    was_saved = {link.ends for link in saved.links}
    new_links = [link for link in overlaid.links if link.ends not in was_saved]
    return replace(overlaid, links=saved.links + new_links)


def _reference_rate_ratio(own: Calibration, saved: Calibration) -> float:
    """Return the clock rate of this log's reference over that of the saved one.

    The log may lack the saved reference, so this goes by the anchors that have an offset in both.
    """
    ids = list(own.anchors)
    shift_ppm = anchor_figures(saved, ids, "offset_ppm") - anchor_figures(own, ids, "offset_ppm")
    known = ~np.isnan(shift_ppm)
    if not known.any():
        return 1.0
    return 1 + 1e-6 * float(np.median(shift_ppm[known]))


def _overlay_anchor(
    own: AnchorCalibration, saved: AnchorCalibration | None, rate_ratio: float
) -> AnchorCalibration:
    """Return an anchor's saved figures, unless this log shows more of it than that one did."""
    offset_ppm = None if saved is None else saved.offset_ppm
    if offset_ppm is None and own.offset_ppm is not None:
        # Offsets count from the saved reference.
        offset_ppm = ((1 + 1e-6 * own.offset_ppm) * rate_ratio - 1) * 1e6
    if saved is None or (saved.delay is None and own.delay is not None):
        return replace(own, offset_ppm=offset_ppm)
    return replace(
        saved,
        offset_ppm=offset_ppm,
        wander=saved.wander or own.wander,
        state=own.state,
        position=own.position,
        suggested_position=own.suggested_position,
    )
