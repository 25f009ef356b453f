"""The true timing error of a simulated site's differences. It shares no code with the product."""

import numpy as np
import pyarrow.compute as pc

from tests.support import values


def true_timing(site, differences, skipped_s=1.0):
    """Return the RMS error of an arrival's time, its RMS sigma, and the share of arrivals timed.

    What a blink's arrivals share, and what an anchor always has, is left out. So are the ends.
    """
    differences = differences.filter(pc.is_valid(differences["difference"]))
    ids = site.anchors["id"].to_pylist()
    true_s = values(site.truth, "time")
    blink = np.zeros(len(differences), dtype=int)
    for tag in set(values(site.truth, "tag")):
        own = np.flatnonzero(values(site.truth, "tag") == tag)
        rows = values(differences, "tag") == tag
        place = np.interp(values(differences, "time")[rows], true_s[own], np.arange(len(own)))
        blink[rows] = own[np.rint(place).astype(int)]
    anchor = np.array([ids.index(name) for name in differences["anchor"].to_pylist()])
    base = np.array([ids.index(name) for name in differences["reference"].to_pylist()])

    ideal_m = np.full((len(true_s), len(ids)), np.nan)
    ideal_m[site.ideal.blink, site.ideal.anchor] = site.ideal.range_m
    error_m = np.full(ideal_m.shape, np.nan)
    error_m[blink, base] = 0
    error_m[blink, anchor] = values(differences, "difference")
    error_m[blink, anchor] -= ideal_m[blink, anchor] - ideal_m[blink, base]

    is_inner = (true_s > true_s.min() + skipped_s) & (true_s < true_s.max() - skipped_s / 4)
    error_m = error_m[is_inner & np.isfinite(error_m).any(axis=1)]
    error_m = error_m[:, np.isfinite(error_m).any(axis=0)]
    for _ in range(20):
        error_m -= np.nanmean(error_m, axis=1, keepdims=True)
        error_m -= np.nanmean(error_m, axis=0)
    timed = np.isfinite(error_m).sum()
    sigma_m = values(differences, "anchor_sigma")[is_inner[blink]]
    return (
        np.sqrt(np.nansum(error_m**2) / (timed - len(error_m))),
        np.sqrt(np.mean(sigma_m**2)),
        timed / np.isfinite(ideal_m[is_inner]).sum(),
    )
