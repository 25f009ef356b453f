"""Print the accuracy tables of docs/results.md: `make accuracy`."""

import warnings

import numpy as np
import pyarrow as pa

import owrcli
from tests.benchmarks.cases import TARGETS, measure
from tests.estimation.test_survey import after_a_rigid_fit_m, heights
from tests.support import SHARED, figures, pooled, read_table, recording, simulated, values, xyz

SEEDS = (1, 2, 3, 4, 5)
COMMANDS = (owrcli.locate, owrcli.track)


def row(*cells):
    print("| " + " | ".join(cells) + " |")


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def pair(values_m, decimals=1):
    return " / ".join(f"{100 * value:.{decimals}f}" for value in values_m)


def scenes():
    header(
        "Scene",
        "Error p50 / p95 (cm)",
        "Limit (cm)",
        "Worst ratio",
        "Target",
        "Least ok",
        "Over 1 m",
        "Within 1.96 sigma",
    )
    for name, (target, _) in TARGETS.items():
        found = [measure(name, seed) for seed in SEEDS]
        covered = np.array([one.covered for one in found])
        row(
            f"`{name}`",
            pair(np.mean([one.error_m for one in found], axis=0)),
            pair(np.mean([one.limit_m for one in found], axis=0)),
            f"{max((one.error_m / one.limit_m).max() for one in found):.2f}",
            f"{target:.2f}",
            f"{min(one.ok for one in found):.1%}",
            f"{np.mean([one.far for one in found]):.2%}",
            f"{covered.min():.0%} to {covered.max():.0%}",
        )


def scatter(fixes, tag, kind="horizontal"):
    found = owrcli.report(fixes).tags[tag]
    sizes = getattr(found.scatter, kind)
    return f"{pair([sizes.p50, sizes.p95])} ({found.solved / found.frames:.1%})"


def errors(fixes, truth, kind="spatial"):
    found = owrcli.report(fixes, truth)
    sizes = getattr(found.errors, kind)
    return f"{pair([sizes.p50, sizes.p95])} ({found.availability:.1%})"


def recordings():
    header(
        "Log",
        "Figure, p50 / p95 in cm (share ok)",
        "`--sync paper`",
        "`--sync smooth`",
        "then `owr track`",
    )
    for folder, figure, options, summarise in (
        ("field-logs/cube", "horizontal scatter of tag 131", {}, lambda f, _: scatter(f, "131")),
        ("field-logs/cube", "its vertical scatter", {}, lambda f, _: scatter(f, "131", "vertical")),
        (
            "field-logs/ctu-room",
            "horizontal scatter of tag 30, `--height 1.2`",
            {"height": 1.2},
            lambda f, _: scatter(f, "30"),
        ),
        ("scenes/office", "3-D error", {}, errors),
    ):
        log, anchors, truth = (SHARED / folder / f"{n}.csv" for n in ("log", "anchors", "truth"))
        fixes = [owrcli.locate(log, anchors, sync=sync, **options) for sync in ("paper", "smooth")]
        row(f"`{folder}`", figure, *(summarise(f, truth) for f in [*fixes, owrcli.track(fixes[1])]))
    drone = SHARED / "field-logs/drone"
    fixes = owrcli.locate(drone / "differences.csv", drone / "anchors.csv")
    figures = (errors(f, drone / "truth.csv") for f in (fixes, owrcli.track(fixes)))
    row("`field-logs/drone`", "3-D error against Vicon, from its differences", "-", *figures)


def thinned():
    methods = ("paper", "live", "smooth")
    header("Log", "`--sync-interval`", *(f"`--sync {sync}`" for sync in methods))
    for name, tag, height, intervals_s in (
        ("cube", "131", None, (None, 0.45, 1.0)),
        ("ctu-room", "30", 1.2, (None,)),
    ):
        files = [SHARED / "field-logs" / name / f"{one}.csv" for one in ("log", "anchors")]
        for interval_s in intervals_s:
            options = {"height": height, "sync_interval": interval_s}
            found = [scatter(owrcli.locate(*files, sync=sync, **options), tag) for sync in methods]
            row(f"`{name}`", str(interval_s or "none"), *found)


def cells(found):
    return f"{found.p50:.1f} / {found.p95:.1f} ({found.ok:.1%})", f"{found.far:.1%}"


def both(name, fixes, tracks):
    row(name, *cells(fixes), *cells(tracks), f"{tracks.rms:.1f}", f"{tracks.covered:.0%}")


BOTH = ("`locate`", "Over 1 m", "`track`", "Over 1 m", "RMS", "Within 1.96 sigma")


def with_truth():
    header("Log", *BOTH)
    for folder, name, options in (
        *(("field-logs/nesl", name, {}) for name in ("uplink", "downlink", "full")),
        *((f"field-logs/drone-{name}", "second", {}) for name in ("open", "tdoa3", "cluttered")),
        *((f"scenes/{name}", "log", {}) for name in ("cluttered", "sparse", "downlink", "ranging")),
        ("faults/body-shadow", "log", {}),
        ("faults/wired-clock", "log", {"sync": "wired"}),
    ):
        log, anchors, truth = recording(folder, name)
        found = (figures((run(log, anchors, **options), truth)) for run in COMMANDS)
        both(f"`{folder.removeprefix('field-logs/')}{f'/{name}' * (name != 'log')}`", *found)
    header("Log, with `--height 0`", "`locate`, horizontal", "`track`, horizontal")
    for name, bits in (("muloc", 40), ("kuipers", 32)):
        log, anchors, truth = recording(f"field-logs/{name}")
        found = (run(log, anchors, height=0, counter_bits=bits) for run in COMMANDS)
        row(f"`{name}`", *(errors(fixes, truth, "horizontal") for fixes in found))


def calibrated():
    header("Site", "Without", "RMS", "With", "RMS", "Within 1.96 sigma")
    sites = {}
    for name in ("drone-open", "drone-tdoa3", "drone-cluttered") if SHARED.is_dir() else ():
        first, anchors, known = recording(f"field-logs/{name}", "first", "first-truth")
        second, _, truth = recording(f"field-logs/{name}", "second")
        sites[name] = [(anchors, first, known, second, truth)]
    for name in ("patterns", "cluttered-power"):
        visits = ((simulated(name, seed), simulated(name, seed + 50, seed)) for seed in SEEDS)
        sites[name] = [(a.anchors, a.log, a.truth, b.log, b.truth) for a, b in visits]
    for name, runs in sites.items():
        without, learnt = [], []
        for anchors, first, known, second, truth in runs:
            found = owrcli.calibrate(first, anchors, truth=known)
            without.append((owrcli.track(second, anchors), truth))
            learnt.append((owrcli.track(second, anchors, calibration=found), truth))
        before, after = figures(*without), figures(*learnt)
        shown = (cell for one in (before, after) for cell in (cells(one)[0], f"{one.rms:.1f}"))
        row(f"`{name}`", *shown, f"{after.covered:.0%}")


def surveys():
    header("Site", "Median error (cm)", "Worst", "Median sigma", "Anchors ok")
    rooms = (simulated("room", seed, reflected_links=3) for seed in SEEDS)
    sites = {"room": [(site.log, site.anchors) for site in rooms]}
    for name, log in (("nesl", "uplink.parquet"), ("ctu-room", "log.csv")) * SHARED.is_dir():
        folder = SHARED / "field-logs" / name
        sites[name] = [(folder / log, read_table(folder / "anchors.csv"))]
    for name, runs in sites.items():
        found = [(owrcli.survey(log, heights(anchors)), anchors) for log, anchors in runs]
        error_m = np.concatenate([after_a_rigid_fit_m(*one) for one in found])
        table = pa.concat_tables(one for one, _ in found)
        sigma_m = np.median(np.linalg.norm(xyz(table, "sigma_"), axis=1))
        sizes = (pair([size_m], 0) for size_m in (np.median(error_m), error_m.max(), sigma_m))
        row(f"`{name}`", *sizes, f"{np.mean(values(table, 'status') == 'ok'):.0%}")


def walks():
    header("Scene", *BOTH)
    for name in ("room", "cluttered", "sparse", "body-shadow", "two-floors", "downlink", "ranging"):
        both(f"`{name}`", *(pooled(run, name, SEEDS) for run in COMMANDS))


def paper_scene():
    header("`scenes/paper` (cm)", "Mean difference error", "Largest", "Mean position error", "ok")
    row("the paper's own", "0.22", "0.918", "0.63", "-")
    log, anchors, truth = (
        SHARED / "scenes/paper" / f"{n}.csv" for n in ("log", "anchors", "truth")
    )
    for sync in ("paper", "smooth"):
        ranging = owrcli.report(
            owrcli.replay(log, anchors, sync=sync, radio="paper"), truth, anchors
        )
        placing = owrcli.report(owrcli.locate(log, anchors, sync=sync, radio="paper"), truth)
        figures = (
            ranging.errors.difference.mean,
            ranging.errors.difference.max,
            placing.errors.spatial.mean,
        )
        row(
            f"`--sync {sync}`",
            *(pair([value], 3) for value in figures),
            f"{placing.availability:.1%}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", owrcli.OwrWarning)
    if SHARED.is_dir():
        with_truth()
        recordings()
        thinned()
        paper_scene()
    else:
        print("../shared is absent, so only the simulated scenes are measured.")
    scenes()
    walks()
    calibrated()
    surveys()
