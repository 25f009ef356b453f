"""Calibrate from exchanges alone, where they lie too far apart for any clock to be followed."""

import numpy as np

from owrcli.common.arrays import Floats, concatenate, group_quantile, group_scatter, group_sum
from owrcli.common.findings import Finding
from owrcli.common.graph import components, solve_levels
from owrcli.common.limits import MAX_ANCHORS
from owrcli.estimation.calibration.frames import FromFrames, choose_reference
from owrcli.formats.calibration import VERSION, AnchorCalibration, Calibration, LinkCalibration
from owrcli.formats.documents import optional
from owrcli.recording.clocks.exchanges import find_exchanges
from owrcli.recording.clocks.pairs import pair_key
from owrcli.recording.log.store import Log


def calibrate_exchanges(log: Log, reference: str | None) -> FromFrames:
    exchanges, ids = concatenate(list(find_exchanges(log))), log.anchor_ids
    tail, head, size = exchanges.initiator, exchanges.responder, len(ids)
    keys, pair, count = np.unique(pair_key(tail, head), return_inverse=True, return_counts=True)
    one, other = np.divmod(keys, MAX_ANCHORS)
    base, part = choose_reference(ids, one, other, count, reference), components(tail, head, size)

    def medians(values: Floats) -> tuple[Floats, Floats]:
        middle = group_quantile(pair, values, len(keys))
        return middle, group_scatter(pair, values - middle[pair], len(keys))

    rise, spread = medians(np.log1p(1e-6 * exchanges.offset_ppm) * np.where(tail < head, 1, -1))
    level = solve_levels(one, other, rise, 1.0 * count, part)
    offset_ppm = np.where(part == part[base], 1e6 * np.expm1(level - level[base]), np.nan)
    ends, (range_m, jitter_m) = np.append(one, other), medians(exchanges.range_m)
    sigma_ppm = 1e6 * group_quantile(ends, np.tile(spread, 2), size) * (np.arange(size) != base)
    frames = 3 * group_sum(ends, np.tile(count, 2), size)
    anchors = {
        name: AnchorCalibration(
            state="reference" if n == base else "ok" if part[n] == part[base] else "apart",
            offset_ppm=optional(offset_ppm[n]),
            offset_sigma_ppm=optional(sigma_ppm[n] + 0 * offset_ppm[n]),
            frames=int(frames[n]),
        )
        for n, name in enumerate(ids)
    }
    links = [
        LinkCalibration(a=ids[a], b=ids[b], range=float(r), jitter=float(j), frames=3 * int(n))
        for a, b, r, j, n in zip(one, other, range_m, jitter_m, count, strict=True)
    ]
    finding = Finding(
        "isolated_exchanges",
        "The exchanges lie too far apart to follow the clocks between them, so this log gives "
        "offsets and ranges only.",
    )
    calibration = Calibration(
        version=VERSION,
        radio=log.radio,
        reference=ids[base],
        anchors=anchors,
        links=links,
        findings=[finding],
    )
    return FromFrames.without_clocks(calibration)
