"""Calibrate from exchanges alone, where they lie too far apart for any clock to be followed."""

import numpy as np

from owrcli.common.arrays import concatenate, group_quantile, group_sum
from owrcli.common.findings import Finding
from owrcli.common.graph import components, solve_levels
from owrcli.common.limits import MAX_ANCHORS
from owrcli.estimation.calibration.frames import FromFrames, choose_reference
from owrcli.formats.calibration import VERSION, AnchorCalibration, Calibration, LinkCalibration
from owrcli.formats.documents import optional
from owrcli.recording.clocks.exchanges import find_exchanges
from owrcli.recording.clocks.pairs import by_key, pair_key
from owrcli.recording.log.store import Log


def calibrate_exchanges(log: Log, reference: str | None) -> FromFrames:
    exchanges, ids = concatenate(list(find_exchanges(log))), log.anchor_ids
    tail, head, size = exchanges.initiator, exchanges.responder, len(ids)
    key = pair_key(tail, head)
    keys, range_m, jitter_m = by_key(key, exchanges.range_m)
    count = np.unique(key, return_counts=True)[1]
    one, other = np.divmod(keys, MAX_ANCHORS)
    base, part = choose_reference(ids, one, other, count, reference), components(tail, head, size)
    _, rise, spread = by_key(key, np.log1p(1e-6 * exchanges.offset_ppm) * np.sign(head - tail))
    level = solve_levels(one, other, rise, 1.0 * count, part)
    offset_ppm = np.where(part == part[base], 1e6 * np.expm1(level - level[base]), np.nan)
    ends = np.append(one, other)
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
