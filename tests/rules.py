"""Switch each rule in rules.toml off in turn, and check that it is missed.

    python -m tests.rules [WORD...]

With words, only the rules whose names contain one are tried. Each is tried in a process of its own,
which changes the module's source as it is imported.
"""

import ast
import contextlib
import io
import multiprocessing
import os
import runpy
import sys
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.machinery import SourceFileLoader
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
MODULES = tomllib.loads((ROOT / "tests" / "rules.toml").read_text())
RULES = {(module, name): rule for module in MODULES for name, rule in MODULES[module].items()}
# A run misses a rule if one of its figures gets this much worse: as a ratio, or as a share of rows.
RATIOS = {"h_rms": 1.1, "v_rms": 1.1, "slack": 1.25}
SHARES = {"placed": -0.05, "ok": -0.05, "cover": -0.05, "misleading": 0.01}


def path_of(module):
    return ROOT.joinpath("owrcli", "estimation", *module.split(".")).with_suffix(".py")


def constants(source):
    """Return the last line of each of a module's constants that holds a number."""
    found = {}
    for node in ast.parse(source).body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            values = (n.value for n in ast.walk(node.value) if isinstance(n, ast.Constant))
            if (
                name.isidentifier()
                and name.isupper()
                and any(type(value) in (int, float) for value in values)
            ):
                found[name] = node.end_lineno
    return found


def without(module, name):
    """Return the module's source with a constant set to `off`, or a passage replaced by it."""
    source, rule = path_of(module).read_text(), RULES[module, name]
    if "on" in rule:
        assert rule["on"] in source, f"{module} no longer has the passage of {name}"
        return source.replace(rule["on"], rule["off"])
    lines = source.splitlines()
    lines.insert(constants(source)[name], f"{name} = {rule['off']}")
    return "\n".join(lines)


def switch_off(module, name):
    code, load = compile(without(module, name), path_of(module), "exec"), SourceFileLoader.get_code
    wanted = f"owrcli.estimation.{module}"
    SourceFileLoader.get_code = lambda self, full: code if full == wanted else load(self, full)


def scored(rule):
    """Return the corpus's figures for the rule's run."""
    from tests.support import owr

    script = runpy.run_path(str(SHARED / "field-logs" / "score.py"))
    roots = [SHARED / name for name in ("field-logs", "faults", "scenes")]
    log, anchors, truth = script["files"](rule["run"], roots)
    with tempfile.TemporaryDirectory() as work:
        given = ["--anchors", anchors, *rule.get("options", "").split(), "--jobs", 1]
        saved, rows = Path(work, "calibration.json"), Path(work, "rows.parquet")
        if "calibrate_on" in rule:
            first, _, first_truth = script["files"](rule["calibrate_on"], roots)
            owr("calibrate", first, *given, "--truth", first_truth, "-o", saved, status=None)
            given += ["--calibration", saved]
        if owr(rule.get("command", "track"), log, *given, "-o", rows, status=None).status:
            return dict.fromkeys(script["FIGURES"], 0.0)
        return script["score"](script["read"](rows), script["read"](truth))


def trial(key, off):
    """Return whether the rule's test failed, or else its run's figures."""
    os.environ["OPENBLAS_NUM_THREADS"], rule = "1", RULES[key]
    if off:
        switch_off(*key)
    if "run" in rule:
        return scored(rule)
    with contextlib.redirect_stdout(io.StringIO()), tempfile.TemporaryDirectory() as work:
        options = ["-x", "--tb=no", "-p", "no:cacheprovider", f"--basetemp={work}"]
        status = pytest.main([*options, str(ROOT / "tests" / rule["test"])])
    return status == pytest.ExitCode.TESTS_FAILED


def losses(on, off):
    worse = [name for name, ratio in RATIOS.items() if off[name] > ratio * on[name]]
    worse += [name for name, change in SHARES.items() if (off[name] - on[name]) / change > 1]
    return ", ".join(f"{name} {on[name]:.3g} to {off[name]:.3g}" for name in worse)


def apart(key, off):
    """Run a trial in a fresh process. One that dies is an error, and not a wait."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(trial, key, off).result()


def verdict(key):
    """Say how the rule is missed, or nothing."""
    if "run" in RULES[key]:
        return losses(apart(key, off=False), apart(key, off=True))
    return "its test fails" if apart(key, off=True) else ""


def main(words):
    keys = [key for key, rule in RULES.items() if "off" in rule]
    keys = [key for key in keys if not words or any(word in ".".join(key) for word in words)]
    unmissed = 0
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        for key, said in zip(keys, threads.map(verdict, keys), strict=True):
            print(f"{'.'.join(key):48}{said or 'NOT MISSED'}", flush=True)
            unmissed += not said
    print(f"{len(keys) - unmissed} of {len(keys)} rules are missed when they are switched off.")
    return 1 if unmissed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
