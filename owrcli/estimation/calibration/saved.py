"""Read a saved calibration, check that it is this site's, and lay it over the log's own."""

import json
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.radio import Radio, choose_radio
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.findings import DOUBTFUL_TRUTH
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import INPUTS, VERSION, Calibration, column
from owrcli.formats.documents import from_json
from owrcli.formats.files.source import PathName, display_name, read_text
from owrcli.formats.options import Reading
from owrcli.formats.tables import DIFFERENCES, LOG, TableSpec

# Distances between anchors that changed by more than this are another layout, and their ranges
# are then of other radios.
MAX_CHANGE_M = 0.1
_AGAIN = "Give this site's calibration, or leave off --calibration."
# Tick rates within this share of each other are one rate, spelled two ways.
_SAME_RATE_SHARE = 1e-6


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
    return SavedCalibration(read_calibration(given, reading), display_name(given))


def read_calibration(path: PathName, reading: Reading) -> Calibration:
    file = display_name(path)
    try:
        data = json.loads(read_text(path, reading))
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
    if learnt := saved.learnt:
        places = (*learnt.positions.values(), learnt.low, learnt.high)
        sound = all(len(place) == 3 for place in places)
        for one in learnt.surfaces:
            sound &= len(one.centres) == INPUTS[one.of] * len(one.weights) > 0
            sound &= one.width > 0 and not np.isclose(one.width, 0)
        if not sound:
            raise OwrError(f"{file}: what is under learnt is damaged. Run owr calibrate again.")
    return saved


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
    if has_map and calibration.made_from == "log" and spec is DIFFERENCES:
        calibration = without_biases(calibration)  # owr replay has taken those off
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
    if 2 * len(shared) <= min(len(anchors.ids), len(saved.anchors)) or not shared:
        raise OwrError(
            f"{file} is a calibration from another site: it has anchors {listing(saved.anchors)}, "
            f"and {anchors.file} has {listing(anchors.ids)}. {_AGAIN}"
        )
    moved = _moved(saved, shared, anchors)
    if 2 * len(moved) >= len(shared):
        raise OwrError(
            f"{file} is a calibration from another site, or another layout: {listing(moved)} "
            f"stood elsewhere than in {anchors.file}. {_AGAIN}"
        )
    kept = {name: saved.anchors[name] for name in shared if name not in moved}
    if fresh := [name for name in anchors.ids if name not in kept]:
        reporter.warn(
            "partial_calibration",
            f"{file} lacks {listing(fresh)}, or has it at another position, so that is calibrated "
            "from the log itself. Run owr calibrate again.",
        )
    links = [link for link in saved.links if link.a in kept and link.b in kept]
    if learnt := saved.learnt:
        surfaces = [one for one in learnt.surfaces if one.anchor is None or one.anchor in kept]
        positions = {name: place for name, place in learnt.positions.items() if name in kept}
        learnt = replace(learnt, surfaces=surfaces, positions=positions)
    return replace(saved, anchors=kept, links=links, learnt=learnt)


def without_biases(saved: Calibration) -> Calibration:
    anchors = {name: replace(one, bias=None) for name, one in saved.anchors.items()}
    return replace(saved, anchors=anchors, links=[], scale=0.0)


def _moved(saved: Calibration, shared: list[str], anchors: Anchors) -> list[str]:
    """Compare distances, so that a new origin or new axes move nothing."""
    names = [name for name in shared if len(saved.anchors[name].position or ()) == 3]
    if len(names) < 2:
        return []
    then = Anchors(names, np.array([saved.anchors[name].position for name in names]))
    rows, now = np.arange(len(names)), np.array([anchors.ids.index(name) for name in names])
    change_m = then.distance_m(rows[:, None], rows) - anchors.distance_m(now[:, None], now)
    changed, moved = np.abs(change_m) > MAX_CHANGE_M, []
    while changed.any():
        worst = int(changed.sum(axis=1).argmax())
        changed[worst] = changed[:, worst] = False
        moved.append(names[worst])
    return moved


def overlay(own: Calibration, earlier: SavedCalibration, reporter: Reporter) -> Calibration:
    """Take offsets, delays and biases from `earlier`, and the state of the links from the log."""
    saved, file = earlier.calibration, earlier.file
    ranges_m = {frozenset((n.a, n.b)): n.range for n in saved.links if n.range is not None}
    change_m = [
        abs(link.range - ranges_m[pair])
        for link in own.links
        if link.range is not None and (pair := frozenset((link.a, link.b))) in ranges_m
    ]
    if change_m and np.median(change_m) > MAX_CHANGE_M:
        reporter.warn(
            "stale_calibration",
            f"The ranges between anchors differ from those in {file} by {np.median(change_m):.2f} "
            "m: it may be a calibration from another site, or other radios. Calibrate again.",
        )
    known_links = {frozenset((link.a, link.b)) for link in saved.links}
    new_links = [frozenset((link.a, link.b)) not in known_links for link in own.links]
    biased = any(anchor.bias for anchor in saved.anchors.values())
    if biased and known_links and sum(new_links) > len(new_links) / 2:
        reporter.warn(
            "stale_calibration",
            f"Most of this log's links are not in {file} (another master?), so its biases may not "
            "hold. Calibrate again.",
        )
    ids = list(own.anchors)
    # Offsets count from the saved reference, which this log may not have.
    shift_ppm = column(saved, ids, "offset_ppm") - column(own, ids, "offset_ppm")
    known = ~np.isnan(shift_ppm)
    rebase = 1 + 1e-6 * (float(np.median(shift_ppm[known])) if known.any() else 0)
    anchors = {}
    for name, now in own.anchors.items():
        then = saved.anchors.get(name, now)
        if then.delay is None and now.delay is not None:  # this log shows more than that one did
            then = replace(now, offset_ppm=then.offset_ppm if then is not now else None)
        if (then is now or then.offset_ppm is None) and now.offset_ppm is not None:
            then = replace(then, offset_ppm=((1 + 1e-6 * now.offset_ppm) * rebase - 1) * 1e6)
        anchors[name] = replace(
            then, state=now.state, suggested_position=now.suggested_position, position=now.position
        )
    measured = {frozenset((link.a, link.b)) for link in own.links if link.range is not None}
    links = own.links + [n for n in saved.links if frozenset((n.a, n.b)) not in measured]
    return replace(
        own,
        anchors=anchors,
        links=links,
        tags=saved.tags,
        scale=saved.scale,
        findings=own.findings + [one for one in saved.findings if one.code == DOUBTFUL_TRUTH],
        learnt=saved.learnt,
        absolute=saved.absolute,
    )
