PYTHON ?= python3
BIN := .venv/bin
# Compiling these too, as pip would, doubles the time that setting up takes.
NEVER_RUN := /(tests|plotly|pandas|polars|pip|setuptools|mypy|mypyc|fontTools|pygments/lexers|async_api)/

.PHONY: setup demo test lint quick-tests slow-tests test-all corpus blame bench accuracy paper generate

setup: .venv/.installed

# A current pip installs the rest in half the time that Python 3.11's own takes.
.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable '.[dev]'
	$(BIN)/python -m compileall -q -j0 -x '$(NEVER_RUN)' owrcli .venv/lib
	touch $@

demo: setup
	$(BIN)/owr run sample_logs/log.csv --anchors sample_logs/anchors.csv --truth sample_logs/truth.csv -o demo
	@echo "Open demo/report.html in a browser."

# Its last line says how many tests were skipped, and why.
test: lint quick-tests

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick-tests: setup
	$(BIN)/pytest -q -n auto --dist worksteal -m 'not slow'

slow-tests: setup
	$(BIN)/pytest -q -n auto --dist worksteal -m 'slow and not corpus and not blame'

# Prints each real run's figures, and fails if the pooled ones miss their limits or the
# recordings are absent.
corpus: setup
	OWR_REQUIRE_SHARED=1 $(BIN)/pytest -q -s -m corpus

# The same for the faults that are planted in those recordings, and what owr blames for them.
blame: setup
	OWR_REQUIRE_SHARED=1 $(BIN)/pytest -q -s -m blame

test-all: test
	$(MAKE) --no-print-directory slow-tests corpus blame

bench: setup
	$(BIN)/python -m tests.benchmarks.speed

accuracy: setup
	$(BIN)/python -m tests.benchmarks.accuracy
	$(BIN)/python -m tests.benchmarks.vehicles
	$(BIN)/python -m tests.benchmarks.plans

paper: setup
	$(BIN)/python -m tests.benchmarks.paper_figures

# The schemas and the command reference, from the code. A test checks that they are current.
generate: setup
	$(BIN)/python -m tests.generated
