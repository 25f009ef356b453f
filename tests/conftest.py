import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

from collections import Counter

import pytest
from hypothesis import Phase, settings

import owrcli
from owrcli.cli.process import tune_process
from tests.support import SAMPLES

tune_process()

# Shrinking a failure reruns whole commands for minutes, and the seed already reproduces it.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


def pytest_unconfigure(config):
    """End the run with one line that counts the skipped tests by their reason."""
    terminal = config.pluginmanager.get_plugin("terminalreporter")
    if terminal is None or hasattr(config, "workerinput"):
        return
    skipped = terminal.stats.get("skipped", [])
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    why = "; ".join(f"{count} because {reason}" for reason, count in reasons.most_common())
    terminal.write_line(f"Tests skipped: {len(skipped)}" + (f" ({why})." if why else "."))


@pytest.fixture(scope="session")
def sample_fixes():
    return owrcli.locate(SAMPLES / "log.csv", SAMPLES / "anchors.csv")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Work in an empty folder with the sample's log.csv, anchors.csv and truth.csv."""
    for name in ("log", "anchors", "truth"):
        (tmp_path / f"{name}.csv").write_bytes((SAMPLES / f"{name}.csv").read_bytes())
    monkeypatch.chdir(tmp_path)
    return tmp_path
