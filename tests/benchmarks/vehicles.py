"""What --bodies and --odometry gain on real and simulated vehicles: `make accuracy`."""

import warnings

import owrcli
from tests.benchmarks.accuracy import header, row
from tests.support import read_table, shared, values, with_columns, xyz
from tests.vehicles import ANCHORS, Vehicle


def real(name, *files):
    return [next(shared(f"field-logs/{name}").glob(f"{file}.*")) for file in files]


def about_their_middle(bodies):
    """Return the bodies' table with its origin between the tags, and that point in the old axes."""
    middle_m = xyz(bodies).mean(axis=0)
    centred = dict(zip("xyz", (xyz(bodies) - middle_m).T, strict=True))
    return with_columns(bodies, **centred), middle_m.tolist()


def show(name, before, after, heading):
    cover = min(after.axes[axis].within_sigma for axis in "xy")
    errors = (f"{100 * one.errors.horizontal.rms:.1f}" for one in (before, after))
    row(
        name,
        *errors,
        f"{cover:.0%}",
        f"{heading.errors_deg.rms:.1f}",
        f"{heading.within_sigma:.0%}",
    )


def mower():
    ranges, anchors, odometry, truth, poses = real(
        "plaza-1", "ranges", "anchors", "odometry", "truth", "poses"
    )
    ranges = read_table(ranges)
    for name, gap_s in (("`plaza-1`, odometry", 0), ("the same, inside gaps", 5)):
        kept = ranges.filter(values(ranges, "time") % 30 >= gap_s)
        tracks = [
            owrcli.track(kept, anchors, max_gap=20 if gap_s else None),
            owrcli.track(kept, anchors, odometry=odometry),
        ]
        tracks = [one.filter(values(one, "time") % 30 < (gap_s or 30)) for one in tracks]
        before, after = (owrcli.report(one, truth) for one in tracks)
        show(name, before, after, owrcli.report(tracks[1], poses).heading)


def rigs():
    for name, stem, options in (
        ("miluv", "log", {"counter_bits": 32}),
        ("starloc-s2", "ranges", {}),
    ):
        log, anchors, bodies, truth, poses = real(name, stem, "anchors", "bodies", "truth", "poses")
        recording = owrcli.Recording(log, anchors, **options)
        before = owrcli.report(recording.track(), truth)
        after = owrcli.report(recording.track(bodies=bodies), poses)
        show(f"`{name}`, two tags", before, after, after.heading)
    centred, middle_m = about_their_middle(read_table(bodies))
    after = owrcli.report(recording.track(bodies=centred), poses, lever_arm=middle_m)
    show("the same, between the tags", before, after, after.heading)


def simulated():
    for name, arms_m in (("odometry", [(0.4, 0.1, 1)]), ("two tags", [(0, 0.3, 1), (0, -0.3, 1)])):
        vehicle = Vehicle(duration_s=600, arms_m=arms_m)
        recording = owrcli.Recording(vehicle.ranges, ANCHORS)
        of_tag = vehicle.truth("T1", arms_m[0])
        before = owrcli.report(recording.track(tags="T1"), of_tag)
        if len(arms_m) == 1:
            after = owrcli.report(recording.track(odometry=vehicle.odometry), of_tag)
        else:
            after = owrcli.report(recording.track(bodies=vehicle.bodies), vehicle.truth())
        show(f"simulated, {name}", before, after, after.heading)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("Run", "Without (cm)", "With (cm)", "Cover", "Heading (degrees)", "Its cover")
    mower()
    rigs()
    simulated()
