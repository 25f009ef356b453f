"""An acceptance test: a tag is carried to three marks, and stands on each for 20 s."""

import numpy as np
import pyarrow as pa
import pyarrow.csv

from tests.walks import HIGH_AND_LOW, START_S, walk

MARKS = {"Door": (1.5, 1.5, 1.0), "Dock 2": (6.5, 2.0, 1.0), "Aisle": (4.0, 4.5, 1.0)}
ARRIVALS_S = np.array([10, 70, 130])
STAY_S = 20
FILES = ("ranges.csv", "--anchors", "survey.csv", "--truth", "stops.csv")


def write_walk(folder, unheard=None, shift_m=(0, 0, 0)):
    """Write the files. The tag is not heard at the mark `unheard`, nor for 3 s on either side."""
    known_s = np.sort([0, *ARRIVALS_S, *(ARRIVALS_S + STAY_S), 160])
    places_m = np.array([(4, 1, 1), *np.repeat(list(MARKS.values()), 2, axis=0), (1, 5, 1)])

    def path_m(time_s):
        return np.stack([np.interp(time_s, known_s, axis) for axis in places_m.T], axis=1)

    site = walk(HIGH_AND_LOW, path=path_m, span_s=160, rate_hz=5, spacing_s=0.005)
    if unheard:
        middle_s = ARRIVALS_S[list(MARKS).index(unheard)] + STAY_S / 2
        site = site.where(np.abs(site.since_s - middle_s) > STAY_S / 2 + 3)
    stops = {"name": list(MARKS), "tag": ["T"] * len(MARKS)}
    stops |= {"start": START_S + ARRIVALS_S, "end": START_S + ARRIVALS_S + STAY_S}
    stops |= dict(zip("xyz", np.add(list(MARKS.values()), shift_m).T, strict=True))
    for name, table in (
        ("ranges", site.ranges),
        ("survey", site.anchors),
        ("stops", pa.table(stops)),
    ):
        pyarrow.csv.write_csv(table, folder / f"{name}.csv")
