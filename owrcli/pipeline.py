"""The stages from a log to fixes, joined up. The commands and the Python API both run these."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow.compute as pc

from owrcli.arrivals.differences import StoredDifferences, to_differences
from owrcli.arrivals.model import Source, each_window, sample
from owrcli.arrivals.replay import Replay, Sync
from owrcli.calibration.document import Calibration, column
from owrcli.calibration.exchanges import find_exchanges
from owrcli.calibration.findings import DOUBTFUL_TRUTH, WARNINGS
from owrcli.calibration.isolated import calibrate_exchanges
from owrcli.calibration.saved import check_site, overlay, read_calibration
from owrcli.calibration.site import Site, calibrate_site
from owrcli.clocks.noise import USUAL_NOISE_M
from owrcli.clocks.whole import fit_clocks, require_clocks
from owrcli.context import Context, counted
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.files.arrow import floats
from owrcli.files.reader import TableInput, TableReader, keep_tags, open_tables
from owrcli.files.source import PathName, display_name
from owrcli.files.tables import DIFFERENCES, LOG
from owrcli.log.store import Log, store_log
from owrcli.positions import advice
from owrcli.positions.bias import with_biases
from owrcli.positions.fixes import Locator
from owrcli.positions.noise import SAMPLE_BLINKS, Noise, estimate_noise
from owrcli.positions.space import Space
from owrcli.positions.status import default_max_sigma_m
from owrcli.radio import Radio, choose_radio
from owrcli.truth import Truth


@dataclass(frozen=True)
class LogOptions:
    """How to read and synchronise a log. Without `radio`, it is the calibration's, or dw1000."""

    radio: str | None = None
    tick_hz: float | None = None
    counter_bits: int | None = None
    reference: str | None = None
    calibration: PathName | Calibration | None = None
    sync: Sync = "smooth"

    def __post_init__(self) -> None:
        if self.sync not in ("smooth", "paper"):
            raise OwrError(f'There is no sync method "{self.sync}". Choose smooth or paper.')

    def choose_radio(self, saved: Calibration | None = None) -> Radio:
        if saved and self.radio is None:
            radio = saved.radio
            bits = self.counter_bits or radio.counter_bits
            return choose_radio(radio.name, self.tick_hz or radio.tick_hz, bits)
        return choose_radio(self.radio or "dw1000", self.tick_hz, self.counter_bits)


def read_log(
    inputs: Sequence[TableInput], anchors: Anchors | None, radio: Radio, context: Context
) -> Log:
    return _store(open_tables(inputs, [LOG], context), anchors, radio, context)


def _store(
    readers: Iterator[TableReader], anchors: Anchors | None, radio: Radio, context: Context
) -> Log:
    return store_log(((r.name, r.unit, r.batches()) for r in readers), anchors, radio, context)


def calibrate_log(
    log: Log,
    anchors: Anchors | None,
    reference: str | None,
    context: Context,
    truth: Truth | None = None,
    height_m: float | None = None,
) -> Site:
    if truth and anchors is None:
        raise OwrError("--truth measures biases against the survey. Give --anchors too.")
    clocks, exchanges = fit_clocks(log, context), sum(len(n.time_s) for n in find_exchanges(log))
    if not clocks.hold and truth is None and 3 * exchanges > clocks.counts["frames"] / 2:
        site = calibrate_exchanges(log, reference)
    else:
        require_clocks(clocks, context)
        site = calibrate_site(clocks, anchors, reference)
    calibration = replace(site.calibration, exchanges=exchanges)
    if anchors and clocks.hold:
        source, space = Replay(clocks, anchors, calibration, "smooth"), Space(anchors, height_m)
        calibration = with_biases(calibration, source, space, site.doubt_m, truth, context)
    return replace(site, calibration=calibration)


def _replay(
    readers: Iterator[TableReader],
    anchors: Anchors,
    space: Space,
    options: LogOptions,
    context: Context,
) -> tuple[Replay, Calibration]:
    saved, file = options.calibration, "the calibration"
    if saved is not None and not isinstance(saved, Calibration):
        file = display_name(saved)
        saved = read_calibration(saved, context)
    radio = options.choose_radio(saved)
    saved = saved and check_site(saved, file, anchors, radio, context)
    log = _store(readers, anchors, radio, context)
    clocks = fit_clocks(log, context)
    require_clocks(clocks, context)
    if log.blinks.rows == 0:
        raise OwrError(
            f"{log.name} has no blinks: no anchor heard a sender that is not in {anchors.file}. "
            "Give the file with the tags' rows too, and keep tags out of the anchors file."
        )
    reference = options.reference
    if saved and reference is None and options.sync == "paper" and saved.reference in anchors.ids:
        reference = saved.reference
    site = calibrate_site(clocks, anchors, reference)
    calibration = overlay(site.calibration, saved, file, context) if saved else site.calibration
    said = [finding for finding in site.calibration.findings if finding.code in WARNINGS]
    said += (
        [finding for finding in saved.findings if finding.code == DOUBTFUL_TRUTH] if saved else []
    )
    for finding in said:
        context.warn(finding.code, finding.text)
    if options.sync == "smooth":
        # A calibration made with the survey has already said all it can of each bias.
        settled = (
            [name for name, anchor in saved.anchors.items() if anchor.position or anchor.bias]
            if saved
            else []
        )
        doubt_m = np.where(np.isin(anchors.ids, settled), np.nan, site.doubt_m)
        source = Replay(clocks, anchors, calibration, "smooth")
        calibration = with_biases(calibration, source, space, doubt_m, None, context)
        advice.on_calibration(calibration, context)
    return Replay(clocks, anchors, calibration, options.sync), calibration


def replay_log(
    inputs: Sequence[TableInput], anchors: Anchors, options: LogOptions, context: Context
) -> Iterator[Any]:
    """Yield the differences, piece by piece."""
    readers = open_tables(inputs, [LOG], context)
    source, calibration = _replay(readers, anchors, Space(anchors), options, context)
    base = anchors.ids.index(calibration.reference)
    to_table = partial(to_differences, names=source.names, ids=anchors.ids, reference=base)
    tally: Counter[str] = Counter()
    pairs = unpaired = 0
    for table in each_window(source, to_table, tally, context):
        unpaired += table["difference"].null_count
        pairs += len(table) - table["difference"].null_count
        yield table
    context.summary = (
        f"{counted(tally['blinks'], 'blink')}: {counted(pairs, 'difference')}, "
        f"{unpaired:,} with no pair{_repeats(source, tally)}"
    )


def _repeats(source: Source, tally: Counter[str]) -> str:
    repeats = source.repeats(tally["receptions"]) if isinstance(source, Replay) else 0
    return f"; skipped {counted(repeats, 'repeated row')}" if repeats else ""


def locate_blinks(
    inputs: Sequence[TableInput],
    anchors: Anchors,
    space: Space,
    options: LogOptions,
    max_sigma_m: float | None,
    context: Context,
    tags: Sequence[str] = (),
) -> Iterator[Any]:
    """Yield the fixes, piece by piece, from a log or from differences."""
    readers = open_tables(inputs, [LOG, DIFFERENCES], context)
    first = next(readers)
    readers, shared_m, hint_m = chain([first], readers), np.zeros(len(anchors.ids)), None
    source: Source
    if first.spec is LOG:
        source, calibration = _replay(readers, anchors, space, options, context)
        hint_m = float(np.nanmedian(column(calibration, anchors.ids, "residual")))
        if options.sync == "smooth":
            shared_m = np.nan_to_num(column(calibration, anchors.ids, "bias_sigma"))
    else:
        if options.calibration is not None or options.sync != "smooth":
            context.warn(
                "already_synced",
                f"{first.name} holds differences, so --calibration and --sync have no effect. "
                "Give them to owr replay.",
            )
        tables = (batch.table for reader in readers for batch in reader.batches())
        source = StoredDifferences(first.name, tables, anchors, context)
    advice.on_layout(space, context)
    noise = estimate_noise(sample(source, SAMPLE_BLINKS), space, hint_m)
    if noise is None:
        noise = Noise(np.full(len(anchors.ids), hint_m or USUAL_NOISE_M))
        advice.on_no_spare(float(noise.sigma_m[0]), context)
    advice.on_noise(noise.sigma_m, anchors, space, options.sync, context)
    # The paper's method is there to be compared, so its fixes are shown however its clocks do.
    limit_m = max_sigma_m or default_max_sigma_m(noise.sigma_m, capped=options.sync == "smooth")
    locator = Locator(space, anchors.ids, source.names, noise, shared_m, limit_m)
    statuses: Counter[str] = Counter()
    tally: Counter[str] = Counter()
    poor_height = 0
    for table in keep_tags(each_window(source, locator.fixes, tally, context), tags, first.name):
        statuses.update(
            {n["values"]: n["counts"] for n in pc.value_counts(table["status"]).to_pylist()}
        )
        poor_height += advice.poor_heights(floats(table, "hdop"), floats(table, "vdop"))
        yield table
    advice.on_fixes(statuses, poor_height, space, limit_m, context)
    context.summary = advice.summary(statuses) + _repeats(source, tally)
