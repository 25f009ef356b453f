"""What the recording shows of the bodies and their odometry."""

import math
from collections.abc import Iterator

import numpy as np

from owrcli.common.findings import NOTE, Finding
from owrcli.common.text import length
from owrcli.estimation.bodies.agreement import Fault
from owrcli.estimation.bodies.study import BodyStudy, OdometryCheck
from owrcli.estimation.rows import RowCounts
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.wheels import Constants
from owrcli.formats.columns.units import SPEED_UNITS, nearest_unit
from owrcli.recording.measurements.source import MeasurementSource

# Wheels slip now and then. Odometry is named if it is of no use for more of the time than the
# first share, and asks for action if for more than the second.
_NOTABLE_SHARE = 0.01
_TROUBLING_SHARE = 0.1
# Most vehicles go forwards for at least this share of their way.
_MOSTLY = 0.5
# A speed is taken to be in another unit if it is within this factor of that.
_UNIT_FACTOR = 1.3


def body_findings(
    study: BodyStudy, counts: RowCounts, source: MeasurementSource
) -> Iterator[Finding]:
    for wrong in study.spacings:
        tags = [source.names[tag] for tag in wrong.tags]
        yield Finding(
            "tag_spacing",
            f"Tags {tags[0]} and {tags[1]} are {length(wrong.measured_m)} apart on the floor, but "
            f"their places on {wrong.body} are {length(wrong.stated_m)} apart. So its tags are "
            "tracked one by one, with no heading. Measure their places again, and check their ids.",
            tags=tags,
        )
    for check in study.odometries:
        name = check.body.name
        if check.agreement.fault is not None:
            text = f"The odometry of {name} is not used, because {_cause(check, source)}"
            yield Finding("wrong_odometry", text, tags=[name])
            continue
        yield _learnt(check.body)
        yield from _idle(name, counts)
        if check.agreement.backwards_share > _MOSTLY:
            yield Finding(
                "mostly_backwards",
                f"By its odometry, {name} goes {check.agreement.backwards_share:.0%} of its way in "
                "reverse. If it does not, the speed has the wrong sign, and every heading is off "
                "by half a turn. One tag cannot tell which.",
                tags=[name],
            )


def _cause(check: OdometryCheck, source: MeasurementSource) -> str:
    """Say what is wrong with odometry, and then what to do."""
    assert check.body.odometer is not None and check.agreement.fault is not None
    stored = check.body.odometer.stored
    constants = check.agreement.constants
    recorded = f"{source.windows[0].start:,} to {source.windows[-1].end:,} s"
    causes = {
        Fault.NO_OVERLAP: f"it is on another clock: its times are {stored.start_s:,} to "
        f"{stored.end_s:,} s, and the recording's are {recorded}. Put both on one clock, or give "
        "their unit, as in --unit odometry.time=ms.",
        Fault.NO_MOTION: "it shows too little motion while the radios are followed. Check its "
        "speed and its clock, and record some ten metres of driving with turns.",
        Fault.CLOCK: f"it is on another clock: it fits the radios if its times are about "
        f"{abs(constants.lag_s):.0f} s {'earlier' if constants.lag_s > 0 else 'later'}. Put both "
        "on one clock.",
        Fault.YAW_RATE: _wrong_yaw_rate(constants.yaw_scale),
        Fault.SPEED: _wrong_speed(constants.speed_scale),
        Fault.BACKWARDS: "its speed is nearly always negative, so it seems to have the wrong sign. "
        "Make it positive when the vehicle goes forwards.",
        Fault.AXES: "it drives along another axis than the x of the tags' places. Check the sign "
        "of the speed, and that x is forwards and y to the left in --bodies.",
        Fault.UNRELATED: "it does not go the way that the radios do. Check that it is this "
        "vehicle's, on the recording's clock, and that the vehicle cannot drive sideways.",
    }
    return causes[check.agreement.fault]


def _wrong_yaw_rate(scale: float) -> str:
    faults = []
    remedies = []
    if scale < 0:
        faults.append("the wrong sign")
        remedies.append(
            "Make it positive when the vehicle turns left, and "
            "check that the anchors' y is to the left of their x."
        )
    if abs(scale) != 1:
        faults.append("the wrong unit")
        remedies.append(f"Give --unit yaw_rate={'deg/s' if abs(scale) > 1 else 'rad/s'}.")
    return f"its yaw rate has {' and '.join(faults)}. {' '.join(remedies)}"


def _wrong_speed(scale: float) -> str:
    if not math.isfinite(scale):
        return "it moves while the radios stand. Check that it is this vehicle's."
    unit = nearest_unit(1 / scale, SPEED_UNITS)
    is_that_unit = abs(math.log(scale * SPEED_UNITS[unit])) < math.log(_UNIT_FACTOR)
    remedy = f"Give --unit speed={unit} if that is its unit." if is_that_unit else "Give it in m/s."
    return (
        f"its speed is {scale:.3g} times the radios', so it seems to be in another unit. {remedy}"
    )


def _learnt(body: Body) -> Finding:
    odometer = body.odometer
    assert odometer is not None
    found = odometer.model.constants
    sigma = Constants(*np.sqrt(np.diag(np.linalg.inv(odometer.model.information))))
    origin = "Its origin" if len(body.tags) > 1 or body.arms_m.any() else "The tag"
    return Finding(
        "odometry",
        f"The odometry of {body.name} has a speed scale of {found.speed_scale:.3f} "
        f"(sigma {sigma.speed_scale:.3f}), a yaw rate scale of {found.yaw_scale:.3f} "
        f"({sigma.yaw_scale:.3f}), a bias of {found.bias_rad_s:+z.4f} rad/s "
        f"({sigma.bias_rad_s:.4f}) and a lag of {found.lag_s:+z.2f} s ({sigma.lag_s:.2f}). "
        f"{origin} is {found.lead_m:+z.2f} m ({sigma.lead_m:.2f}) ahead of the axle's middle, and "
        f"{found.side_m:+z.2f} m ({sigma.side_m:.2f}) to its left.",
        tags=[body.name],
    )


def _idle(name: str, counts: RowCounts) -> Iterator[Finding]:
    idle = counts.without_wheels[name]
    share = idle / max(idle + counts.with_wheels[name], 1)
    if share > _NOTABLE_SHARE:
        yield Finding(
            "idle_odometry",
            f"The odometry of {name} had stopped or disagreed with the radios in {share:.0%} of "
            "its rows, so those rest on the radios alone. Wheels that slip do that.",
            level="" if share > _TROUBLING_SHARE else NOTE,
            tags=[name],
        )
