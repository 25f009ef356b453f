"""Reproduce the paper's Figures 4 and 5 as a table: `make paper`."""

import warnings

import owrcli
from owrcli.common.radio import RADIOS
from owrcli.simulation.scenes import noise_at_snr_m
from tests.benchmarks.accuracy import header, pair, row
from tests.support import simulated

OFFSETS_PPM = (1, 10, 20, 40)
# The paper's text gives figures for these two only.
PUBLISHED = {40: "0.20 to 0.24 / - / 0.57 to 0.68", None: "0.22 / 0.918 / 0.63"}


def figures_m(offset_ppm, snr_db):
    """Return the mean and largest ranging error, and the mean position error."""
    noise_m = 0.0 if snr_db is None else noise_at_snr_m(snr_db, RADIOS["paper"])
    site = simulated("paper", offset_ppm=offset_ppm, noise_m=noise_m)
    options = {"radio": "paper", "sync": "paper"}
    ranging = owrcli.report(
        owrcli.replay(site.log, site.anchors, **options), site.truth, site.anchors
    )
    placing = owrcli.report(owrcli.locate(site.log, site.anchors, **options), site.truth)
    return (
        ranging.errors.difference.mean,
        ranging.errors.difference.max,
        placing.errors.spatial.mean,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", owrcli.OwrWarning)
    print("Mean ranging error / largest ranging error / mean position error, in cm")
    header("SNR", *(f"±{ppm} ppm" for ppm in OFFSETS_PPM), "The paper")
    for snr_db in (0, 10, 20, 30, 40, None):
        row(
            "no noise (Figure 4)" if snr_db is None else f"{snr_db} dB (Figure 5)",
            *(pair(figures_m(ppm, snr_db), 2) for ppm in OFFSETS_PPM),
            PUBLISHED.get(snr_db, "-"),
        )
