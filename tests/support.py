"""What tests and benchmarks share."""

import json
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
import pytest
from click.testing import CliRunner

import owrcli
from owrcli.cli import owr as group
from owrcli.formats.anchors import Anchors
from owrcli.simulation.play import play
from owrcli.simulation.scenes import SCENES

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
SAMPLES = ROOT / "sample_logs"
OWR = [sys.executable, "-m", "owrcli"]


def shared(name):
    """Return a folder of ../shared. Without it, skip the test; or fail, where CI says to."""
    if not (SHARED / name).is_dir():
        if os.environ.get("OWR_REQUIRE_SHARED"):
            pytest.fail(f"../shared/{name} is absent, and this run must not skip it", pytrace=False)
        pytest.skip(f"../shared/{Path(name).parts[0]} is absent")
    return SHARED / name


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def owr(*arguments, stdin=None, status=0):
    """Run a command in this process. Anything that would be a traceback is raised."""
    result = CliRunner().invoke(group, [str(a) for a in arguments], input=stdin)
    ran = Ran(result.exit_code, result.stdout, result.stderr)
    if result.exception and not isinstance(result.exception, SystemExit):
        raise result.exception
    assert status is None or ran.status == status, ran.err
    return ran


def shell(command):
    """Run a real pipeline, with `owr` on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = ["bash", "-c", f"set -eo pipefail; {command}"]
    return subprocess.run(script, capture_output=True, text=True, env=os.environ | {"PATH": path})


@contextmanager
def collecting():
    """Yield a list that afterwards holds the texts of the API's warnings."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", owrcli.OwrWarning)
        yield said
    said += [str(warning.message) for warning in caught]


@cache
def simulated(name, seed=1, site_seed=None, **changes):
    return play(replace(SCENES[name], **changes), seed, site_seed)


def on_layout(points, name="office", seed=1, **changes):
    anchors = Anchors([f"A{n + 1}" for n in range(len(points))], np.array(points, dtype=float))
    return play(replace(SCENES[name], anchors=anchors, **changes), seed)


def values(table, name):
    return table[name].to_numpy(zero_copy_only=False)


def xyz(table, prefix=""):
    return np.stack([values(table, prefix + axis) for axis in "xyz"], axis=1).astype(float)


def with_columns(table, **columns):
    for name, column in columns.items():
        column = pa.array(column, from_pandas=True) if isinstance(column, np.ndarray) else column
        table = table.set_column(table.column_names.index(name), name, column)
    return table


def of_tag(table, tag):
    return table.filter(pc.equal(table["tag"], tag))


def errors_m(fixes, truth):
    """Return each blink's fix minus truth, NaN if unsolved. Shares no code with the report."""
    assert len(fixes) == len(truth), "every blink gets one row"
    fixes, truth = (
        t.sort_by([("tag", "ascending"), ("time", "ascending")]) for t in (fixes, truth)
    )
    if fixes["seq"].null_count == 0:
        assert np.mean(values(fixes, "seq") == values(truth, "seq")) > 0.99
    return xyz(fixes) - xyz(truth)


def sizes_m(fixes, truth):
    return np.linalg.norm(errors_m(fixes, truth), axis=1)


def assert_same_fixes(one, other, within_m=0.002):
    assert values(one, "status").tolist() == values(other, "status").tolist()
    assert np.nanmax(np.abs(xyz(one) - xyz(other))) <= within_m


def differences_to(anchors_m, tags_m, noise_m=0.03, late_m=0.0, seed=0):
    """Return anchors, star differences and truth for blinks sent from these places."""
    anchors_m, tags_m = np.array(anchors_m, dtype=float), np.array(tags_m, dtype=float)
    ids = np.array([f"A{n + 1}" for n in range(len(anchors_m))])
    range_m = np.linalg.norm(tags_m[:, None] - anchors_m, axis=2) + late_m
    range_m += np.random.default_rng(seed).normal(size=range_m.shape) * noise_m
    blink, anchor = np.divmod(np.arange(len(tags_m) * (len(ids) - 1)), len(ids) - 1)
    each = np.arange(len(tags_m))
    differences = {
        "tag": ["T"] * len(blink),
        "seq": blink,
        "time": blink / 10,
        "anchor": ids[anchor + 1],
        "reference": ids[0 * anchor],
        "difference": range_m[blink, anchor + 1] - range_m[blink, 0],
    }
    return (
        pa.table({"id": ids} | dict(zip("xyz", anchors_m.T, strict=True))),
        pa.table(differences),
        pa.table(
            {"tag": ["T"] * len(each), "seq": each, "time": each / 10}
            | dict(zip("xyz", tags_m.T, strict=True))
        ),
    )


@dataclass
class Figures:
    """Of `ok` rows against the truth. Lengths are in centimetres."""

    ok: float
    count: int
    p50: float
    p95: float
    rms: float
    far: float  # the share over 1 m off
    covered: float  # the share within 1.96 sigma, on the worst axis


def read_table(path):
    if path.suffix == ".parquet":
        return pyarrow.parquet.read_table(path)
    as_text = {name: pa.string() for name in ("tag", "sender", "receiver", "id", "anchor")}
    return pyarrow.csv.read_csv(
        path, convert_options=pyarrow.csv.ConvertOptions(column_types=as_text)
    )


def recording(name, log="log", truth="truth"):
    """Return the paths of a shared log and its anchors, and its truth as a table."""
    paths = [next(shared(name).glob(f"{stem}.*")) for stem in (log, "anchors", truth)]
    return paths[0], paths[1], read_table(paths[2])


def off_track_m(fixes, truth):
    """Return each row minus the truth at its time. Shares no code with the report."""
    error_m, tags = xyz(fixes), values(fixes, "tag")
    for tag in set(tags):
        own, known = tags == tag, of_tag(truth, tag).sort_by("time")
        if len(known) == 0:
            error_m[own] = np.nan
            continue
        at_s, known_s = values(fixes, "time")[own], values(known, "time")
        for axis, known_m in enumerate(xyz(known).T):
            error_m[own, axis] -= np.interp(at_s, known_s, known_m, np.nan, np.nan)
    return error_m


def figures(*runs, axes=3):
    """Pool pairs of fixes and their true tracks."""
    error_m = np.vstack([off_track_m(*run) for run in runs])[:, :axes]
    sigma_m = np.vstack([xyz(fixes, "sigma_") for fixes, _ in runs])[:, :axes]
    ok = np.concatenate([values(fixes, "status") == "ok" for fixes, _ in runs])
    known = ~np.isnan(error_m).any(axis=1)
    size = 100 * np.linalg.norm(error_m[known], axis=1) if known.any() else np.full(1, np.nan)
    covered = (np.abs(error_m) <= 1.96 * sigma_m)[known].sum(axis=0).min() / len(size)
    return Figures(
        *(ok.mean(), int(ok.sum()), *np.percentile(size, [50, 95])),
        *(np.sqrt(np.mean(size**2)), np.mean(size > 100), covered),
    )


def misleading(fixes, truth):
    """Return the share of placed rows that are off by over 0.5 m and three sigmas on some axis."""
    error_m = np.abs(off_track_m(fixes, truth))
    wrong = (error_m > np.fmax(0.5, 3 * xyz(fixes, "sigma_"))).any(axis=1)
    return wrong.sum() / max(np.isfinite(error_m[:, 0]).sum(), 1)


def share(fixes, *statuses):
    return np.isin(values(fixes, "status"), statuses).mean()


def pooled(command, name, seeds=(1, 2, 3), **changes):
    sites = [simulated(name, seed, **changes) for seed in seeds]
    return figures(*((command(site.log, site.anchors), site.truth) for site in sites))


def slow(*case):
    """Mark one case of a test as a further example, which `make test` leaves out."""
    return pytest.param(*case, marks=pytest.mark.slow)


each_seed = pytest.mark.parametrize("seed", [1, *map(slow, range(2, 7))])
slowly_each_seed = pytest.mark.parametrize("seed", list(map(slow, range(1, 7))))
