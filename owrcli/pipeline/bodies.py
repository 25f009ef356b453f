"""Read --bodies and --odometry, and match them to a recording's tags."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.reporter import Reporter
from owrcli.common.text import length, listing
from owrcli.errors import OwrError
from owrcli.estimation.tracks.body import Body, Odometer
from owrcli.estimation.tracks.wheels import WheelModel
from owrcli.formats.bodies import BodiesFile, read_bodies
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.opening import open_table
from owrcli.formats.options import Reading
from owrcli.formats.tables import ODOMETRY, ONLY_TAG
from owrcli.pipeline.options import BodyOptions
from owrcli.recording.log.identity import report_respelled, respelled
from owrcli.recording.measurements.odometry import StoredOdometry
from owrcli.recording.measurements.source import MeasurementSource

# Tags whose heights differ by less than this may share one, at a cost of a few centimetres.
_LEVEL_TAGS_M = 0.3


@dataclass(frozen=True)
class BodyInputs:
    """The two files, each if it was given."""

    bodies: BodiesFile | None
    odometry: StoredOdometry | None

    @classmethod
    def read(cls, options: BodyOptions, reading: Reading) -> "BodyInputs":
        bodies = None
        odometry = None
        if options.bodies is not None:
            bodies = read_bodies(options.bodies, reading)
        if options.odometry is not None:
            reader = open_table(options.odometry, TableRequest([ODOMETRY]), reading)
            odometry = StoredOdometry(reader, reading.reporter)
        return cls(bodies, odometry)

    def matched(
        self, source: MeasurementSource, chosen: Sequence[str], reporter: Reporter
    ) -> list[Body]:
        """Return the bodies among the `chosen` tags, or all. A tag that has odometry is one too."""
        bodies = [] if self.bodies is None else _bodies(self.bodies, source, reporter)
        tags = [tag for tag in tags_of(chosen, bodies, source) if tag in source.tags] or source.tags
        if self.odometry is not None:
            bodies = _with_odometry(bodies, self.odometry, source, tags, reporter)
        return [body for body in bodies if source.names[body.code] in tags]


def tags_of(chosen: Sequence[str], bodies: Sequence[Body], source: MeasurementSource) -> list[str]:
    """Return the tags that --tag means. A body's name, or one of its tags, stands for them all."""
    stands_for: dict[str, list[str]] = {}
    for body in bodies:
        tags = [source.names[tag] for tag in body.tags]
        stands_for |= dict.fromkeys([body.name, *tags], tags)
    return [tag for name in chosen for tag in stands_for.get(name, [name])]


def warn_of_unequal_heights(bodies: Sequence[Body], reporter: Reporter) -> None:
    """Name each body that no one --height can suit."""
    for body in bodies:
        apart_m = float(np.ptp(body.arms_m[:, 2]))
        if apart_m > _LEVEL_TAGS_M:
            reporter.warn(
                "tag_heights",
                f"The tags of {body.name} are {length(apart_m)} apart in height, but all tags are "
                "taken to be at one. Leave off --height, and give the anchors' z.",
            )


def _bodies(file: BodiesFile, source: MeasurementSource, reporter: Reporter) -> list[Body]:
    listed = [tag for arms_m in file.arms_m.values() for tag in arms_m]
    known_as = respelled(listed, source.tags)
    report_respelled(file.name, source.file, known_as, reporter)
    absent = [tag for tag in listed if known_as.get(tag, tag) not in source.tags]
    if len(absent) == len(listed):
        raise OwrError(
            f"{file.name}: none of its tags ({listing(listed)}) is in {source.file}, which has "
            f"{listing(source.tags)}. Spell them alike in both."
        )
    if absent:
        text = f"{file.name} lists {listing(absent)}, which {source.file} never hears."
        reporter.warn("absent_tags", f"{text} Their bodies do without them.")

    lone_tags = set(source.tags) - {known_as.get(tag, tag) for tag in listed}
    bodies = []
    for name, arms_m in file.arms_m.items():
        if name in lone_tags:
            raise OwrError(f'{file.name}: "{name}" is also a tag on no body. Rename that body.')
        by_code = {
            source.names.index(known_as.get(tag, tag)): arm_m
            for tag, arm_m in arms_m.items()
            if tag not in absent
        }
        if by_code:
            tags = sorted(by_code)
            bodies.append(Body(name, np.array(tags), np.array([by_code[tag] for tag in tags])))
    return bodies


def _with_odometry(
    bodies: list[Body],
    stored: StoredOdometry,
    source: MeasurementSource,
    tags: Sequence[str],
    reporter: Reporter,
) -> list[Body]:
    """Give each vehicle's odometry to the body that has its name, or the tag of that name.

    Odometry with no name is that of the wanted `tags`, if those are all of one body.
    """
    movers = {
        tag: Body(tag, np.array([source.names.index(tag)]), np.zeros((1, 3))) for tag in source.tags
    }
    for body in bodies:
        movers |= dict.fromkeys([body.name, *(source.names[tag] for tag in body.tags)], body)
    names = sorted({movers[tag].name for tag in tags})
    known_as = respelled(stored.vehicles, list(movers))
    if len(stored.vehicles) == len(names) == 1 and ONLY_TAG in (*stored.vehicles, *names):
        known_as = {stored.vehicles[0]: names[0]}
    else:
        report_respelled(stored.file, source.file, known_as, reporter)

    by_code = {body.code: body for body in bodies}
    strangers: list[str] = []
    for vehicle, name in enumerate(stored.vehicles):
        mover = movers.get(known_as.get(name, name))
        if mover is None:
            strangers.append(name)
        elif by_code.get(mover.code, mover).odometer is not None:
            raise OwrError(f"{stored.file} has odometry for two tags of {mover.name}. Keep one.")
        else:
            by_code[mover.code] = replace(mover, odometer=Odometer(stored, vehicle, WheelModel()))
    if len(strangers) == len(stored.vehicles):
        named = "names no tag" if strangers == [ONLY_TAG] else f"is of {listing(strangers)}"
        raise OwrError(
            f"{stored.file} {named}, but {source.file} has {listing(names)}. Put the vehicle's tag "
            "or body in a column tag, or choose it with --tag."
        )
    if strangers:
        text = (
            f"{stored.file} has odometry for {listing(strangers)}, which {source.file} never hears."
        )
        reporter.warn("absent_tags", text)
    return list(by_code.values())
