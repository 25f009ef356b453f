"""How well `owr plan` predicts real sites, and what its proposals gain: `make accuracy`."""

import csv
import runpy
import tempfile
import warnings
from collections import defaultdict
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

import owrcli
from tests.benchmarks.accuracy import header, row
from tests.support import read_table, shared, values

# The corpus's runs in which a tag ranges to eight anchors or more.
LARGE_RUNS = ["nesl/full", "gesture-1/log", "gesture-3/log", "gesture-4/log"]
LARGE_RUNS += ["starloc-s2/ranges", "imec/ranges", "snu-1/ranges", "asl-1/ranges"]
LAYOUTS_A_RUN = 12

HALL = (0, 0, 60, 40)
CEILING_M = 7
RACKS = {
    "eight racks, 5 m high": [
        (x0, y, x1, y, 5) for y in (8, 16, 24, 32) for x0, x1 in ((6, 27), (33, 54))
    ],
    "five racks to the ceiling": [(x, 6, x, 34, CEILING_M + 1) for x in (10, 20, 30, 40, 50)],
    "six long racks, 4 m high": [(10, y, 50, y, 4) for y in (7, 12, 17, 22, 27, 32)],
}
GRIDS = {
    "grid on the ceiling": [
        (6 + 12 * i, 5 + 10 * j, CEILING_M) for i in range(5) for j in range(4)
    ],
    "grid out to the walls": [
        (0.2 + 14.9 * i, 0.2 + 13.2 * j, CEILING_M) for i in range(5) for j in range(4)
    ],
}


def walls_table(segments):
    columns = np.array(segments, dtype=float).T
    return pa.table(dict(zip(("x0", "y0", "x1", "y1", "height"), columns, strict=False)))


def anchors_table(points):
    ids = [f"A{n}" for n in range(1, len(points) + 1)]
    return pa.table({"id": ids} | dict(zip("xyz", np.array(points, dtype=float).T, strict=True)))


@cache
def scorer():
    """The corpus's own script."""
    return SimpleNamespace(**runpy.run_path(str(shared("field-logs") / "score.py")))


class RealRun:
    """A recording with truth, and the plan of the floor that its tags kept to."""

    def __init__(self, name, options=""):
        log, anchors, truth = scorer().files(name, [shared("field-logs")])
        self.anchors = read_table(anchors)
        self.truth = scorer().read(truth)
        self.reading = {"counter_bits": 32} if "--counter-bits" in options else {}
        self.height = 0.0 if "--height" in options else None
        self.rows = owrcli.ingest(log, **self.reading)
        one_way = ("drone", "link", "muloc", "salzmann", "still")
        self.measure = "differences" if any(word in name for word in one_way) else "ranges"

    def measured_m(self, anchors):
        """Return the horizontal RMS error of `track` with only these anchors, or NaN."""
        gone = pa.array(set(values(self.anchors, "id")) - set(values(anchors, "id")), pa.string())
        rows = self.rows
        for end in {"anchor", "sender", "receiver"} & set(rows.column_names):
            rows = rows.filter(pc.invert(pc.is_in(rows[end].cast(pa.string()), gone)))
        try:
            tracks = owrcli.track(rows, anchors, height=self.height, **self.reading)
        except owrcli.OwrError:
            return np.nan
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "tracks.parquet")
            pyarrow.parquet.write_table(tracks, path)
            return scorer().score(scorer().read(path), self.truth)["h_rms"] / 100

    def predicted_m(self, anchors, like=None):
        low, high = np.nanquantile([self.truth["x"], self.truth["y"]], [0, 1], axis=1)
        plan = owrcli.plan(
            anchors,
            [*(low - 0.1), *(high + 0.1)],
            height=float(np.nanmedian(self.truth.get("z", 0))),
            known_height=self.height is not None,
            measure=self.measure,
            like=like,
        )
        return plan.errors.horizontal.rms if plan.errors.horizontal else np.nan


def scaled_ratios(name):
    """Return measured over predicted for smaller layouts, each as a multiple of the whole one's."""
    run = RealRun(name)
    count = len(run.anchors)
    scale = run.measured_m(run.anchors) / run.predicted_m(run.anchors)
    rng = np.random.default_rng(0)
    ratios = []
    for size in np.linspace(4, count, LAYOUTS_A_RUN, endpoint=False).astype(int):
        anchors = run.anchors.take(np.sort(rng.permutation(count)[:size]))
        ratios.append(run.measured_m(anchors) / run.predicted_m(anchors) / scale)
    return ratios


def share_within(ratios, factor):
    """A layout that gave or was promised no position counts as a miss."""
    return float(np.mean(np.abs(np.log(ratios)) <= np.log(factor)))


def site_ratios():
    """Return each site's measured over predicted: by default, and like its own calibration."""
    by_site = defaultdict(list)
    with (shared("field-logs") / "corpus.csv").open(newline="") as file:
        listed = [one for one in csv.DictReader(file) if not one["calibrate_on"]]
    for one in listed:
        run = RealRun(one["run"], one["options"])
        own = owrcli.calibrate(run.rows, run.anchors, height=run.height, **run.reading)
        predicted_m = [run.predicted_m(run.anchors, like) for like in (None, own)]
        by_site[one["site"]].append(run.measured_m(run.anchors) / np.array(predicted_m))
    return np.array([np.exp(np.nanmean(np.log(runs), axis=0)) for runs in by_site.values()]).T


def tried(anchors, walls, seeds=(1, 2)):
    """Return the mean availability and horizontal p95 that `locate` gives in the simulated hall."""
    found = []
    for seed in seeds:
        site = owrcli.simulate(
            "office", anchors=anchors, walls=walls, area=HALL, tags=30, duration=8, seed=seed
        )
        report = owrcli.report(owrcli.locate(site.log, anchors), site.truth)
        found.append((report.availability, report.errors.horizontal.p95))
    return np.mean(found, axis=0)


def proposed(walls):
    plan = owrcli.plan(area=HALL, walls=walls, add=20, ceiling=CEILING_M)
    return anchors_table([anchor.position for anchor in plan.anchors.values()])


def main():
    ratios = np.concatenate([scaled_ratios(name) for name in LARGE_RUNS])
    usual, like = site_ratios()
    header(
        "Prediction",
        "Cases",
        "Within 1.5 times",
        "Within 2 times",
        "Median of measured / predicted",
    )
    for name, found in (
        ("Smaller layouts, scaled by the whole one", ratios),
        ("Whole sites, by default", usual),
        ("Whole sites, `--like` their own calibration", like),
    ):
        shares = (f"{share_within(found, factor):.0%}" for factor in (1.5, 2))
        row(name, str(len(found)), *shares, f"{np.nanmedian(found):.2f}")

    header("Hall", *GRIDS, "proposed")
    for name, segments in RACKS.items():
        walls = walls_table(segments)
        layouts = [*map(anchors_table, GRIDS.values()), proposed(walls)]
        found = [tried(layout, walls) for layout in layouts]
        row(name, *(f"{100 * p95_m:.0f} cm ({share:.0%})" for share, p95_m in found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
