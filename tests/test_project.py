"""The schemas, the docs, the API and the layers stay true."""

import ast
import io
import json
import re
import shutil
import tomllib
from contextlib import redirect_stdout
from importlib.util import resolve_name
from pathlib import Path

import jsonschema
import pytest

import owrcli
from owrcli.cli import owr as group
from owrcli.common.radio import RADIOS
from owrcli.estimation.fixes.status import STATUSES
from owrcli.formats.tables import DIFFERENCES, FIXES
from tests import generated
from tests.support import ROOT, SAMPLES, owr, shell, slow

# A module may import from its own layer and from those before it.
LAYERS = """errors common formats
recording.log recording.clocks recording.screening recording.measurements recording.truth
simulation
estimation.ranges estimation.error_model estimation.jitter
estimation.fixes estimation.splines estimation.site
estimation.calibration estimation.tracks estimation.bodies estimation.timeline
estimation.survey estimation.planning estimation.residuals estimation.rows
estimation.locate estimation.track estimation.windows estimation.differences
assessment.diagnosis assessment.inspection assessment.reporting assessment.timing
assessment.planning
presentation.views presentation.plots presentation.page
pipeline api cli""".split()  # noqa: SIM905
LAYERED = {layer.partition(".")[0] for layer in LAYERS if "." in layer}
GUIDES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def schema(name):
    return json.loads((ROOT / "schemas" / f"{name}.schema.json").read_text())


def test_generated_files_are_current():
    stale = [path.name for path, text in generated.files().items() if path.read_text() != text]
    assert stale == [], "run: make generate"


def test_documents_and_tables_follow_their_schemas(here, sample_fixes):
    site = ("log.csv", "--anchors", "anchors.csv")
    jsonschema.validate(
        owr("calibrate", *site, "--truth", "truth.csv", "--json").json, schema("calibration")
    )
    jsonschema.validate(owr("inspect", *site, "--json").json, schema("inspection"))
    jsonschema.validate(owr("clocks", *site, "--json").json, schema("clocks"))
    jsonschema.validate(owr("plan", "anchors.csv", "--add", "1", "--json").json, schema("plan"))
    for command, spec in (("locate", FIXES), ("replay", DIFFERENCES)):
        table = owr(command, *site).out
        names = table.splitlines()[0].split(",")
        assert names == [column.name for column in spec.columns][: len(names)]
        found = owr("report", *site[1:], "--truth", "truth.csv", "--json", stdin=table).json
        jsonschema.validate(found, schema("report"))
    for path in (ROOT / "schemas").glob("*.toml"):
        jsonschema.validate(tomllib.loads(path.read_text()), schema("format"))


def imported(source, package):
    """Yield the full name of all that a module imports, however it spells that."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def layer_of(parts):
    return ".".join(parts[: 2 if LAYERED & set(parts[:1]) else 1])


def wrong_way(source, package, layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    return [
        ".".join([top, *inner])
        for top, *inner in (name.split(".") for name in imported(source, package))
        if (top in ("click", "rich") and layer != "cli")
        or (top == "owrcli" and layer_of(inner) not in allowed)
    ]


def test_imports_point_one_way():
    for path in (ROOT / "owrcli").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if "__" not in (layer := layer_of(parts[1:])):
            assert wrong_way(path.read_text(), ".".join(parts[:-1]), layer) == [], path


@pytest.mark.parametrize(
    "line",
    [
        "from owrcli import pipeline",
        "from owrcli import locate",
        "import owrcli",
        "import owrcli.pipeline.tags",
        "from ..pipeline import tags",
        "from rich.text import Text",
    ],
)
def test_the_layers_catch_every_spelling(line):
    assert len(wrong_way(line, "owrcli.formats", "formats")) == 1


def test_the_public_api_is_one_function_a_command():
    assert {name for name in owrcli.__all__ if name.islower()} == set(group.commands)
    assert all(getattr(owrcli, name).__doc__ for name in owrcli.__all__)


def test_help_has_examples_and_knows_the_radios():
    assert all(
        f"owr {name} " in owr(name, "--help").out.split("Example:")[1] for name in group.commands
    )
    assert f"[{'|'.join(RADIOS)}]" in owr("locate", "--help").out


def test_every_status_is_documented():
    text = (ROOT / "docs/files.md").read_text()
    assert [name for name in STATUSES if f"| `{name}` |" not in text] == []


_LONG_GUIDES = (
    "first-room",
    "own-log",
    "own-system",
    "planning",
    "recipes",
    "report",
    "site",
    "vehicles",
)


@pytest.mark.parametrize(
    "guide",
    [slow(g) if g.stem in _LONG_GUIDES else g for g in GUIDES],
    ids=lambda path: path.name,
)
def test_a_guides_commands_run_and_print_what_it_shows(guide, tmp_path, monkeypatch):
    shutil.copytree(SAMPLES, tmp_path / "sample_logs")
    (tmp_path / "docs").mkdir()
    monkeypatch.chdir(tmp_path)
    text = guide.read_text()
    assert shown_but_not_printed(text) == set()
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (guide.parent / link).exists()] == []


@pytest.mark.parametrize("block", ["sh\ntrue", "python\npass", "sh\necho 2 anchors"])
def test_a_guide_that_shows_what_is_not_printed_is_caught(block):
    assert shown_but_not_printed(f"```{block}\n```\n```text\n8 anchors\n```\n") == {"8 anchors"}


def shown_but_not_printed(guide):
    """Run the `sh` and `python` blocks in order. A `text` block after one is part of its output."""
    missing = set()
    printed = None
    variables = {}
    for language, name, block in re.findall(r"(?ms)^```(\w+)(?: (\S+))?\n(.*?)^```", guide):
        if name:
            Path(name).write_text(block)
            printed = None
        elif language == "python":
            with redirect_stdout(io.StringIO()) as out:
                exec(block, variables)
            printed = lines_of(out.getvalue())
        elif language == "sh":
            done = shell(f"exec 2>&1\n{block}")
            assert done.returncode == 0, done.stdout
            printed = lines_of(done.stdout)
        else:
            if language == "text" and printed is not None:
                missing |= lines_of(block) - printed - {"..."}
            printed = None
    return missing


def lines_of(text):
    return {" ".join(line.split()) for line in text.splitlines()}


@pytest.mark.parametrize(
    ("required", "status", "last_line"),
    [("", 0, "Tests skipped: 1 (1 because ../shared/field-logs is absent)."), ("1", 1, None)],
)
def test_absent_recordings_are_skipped_aloud_or_fail(tmp_path, required, status, last_line):
    clone = tmp_path / "clone"
    (clone / "tests").mkdir(parents=True)
    for name in ("__init__", "conftest", "support", "test_corpus"):
        shutil.copy(ROOT / "tests" / f"{name}.py", clone / "tests")
    shutil.copy(ROOT / "pyproject.toml", clone)
    done = shell(f"cd '{clone}'; OWR_REQUIRE_SHARED={required} python -m pytest -q -m corpus")
    assert done.returncode == status
    assert done.stdout.splitlines()[-1] == (last_line or "Tests skipped: 0.")
