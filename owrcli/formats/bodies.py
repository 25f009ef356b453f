"""Which tags ride on one body, and where on it."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.limits import MAX_TAGS
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.opening import open_table
from owrcli.formats.options import Reading
from owrcli.formats.tables import BODIES

# No vehicle's tag is further than this from its origin.
_LONGEST_ARM_M = 15.0


@dataclass(frozen=True)
class BodiesFile:
    """For each body by name, each of its tags' lever arm: x forwards, y to the left and z up."""

    name: str
    arms_m: dict[str, dict[str, Floats]]


def read_bodies(given: TableInput, reading: Reading) -> BodiesFile:
    """Read --bodies. A garbled line is an error, since no other row can stand in for it."""
    reader = open_table(given, TableRequest([BODIES]), reading)
    batch = reader.read_all(strict=True, enough=MAX_TAGS + 1)
    table = batch.table
    if len(table) > MAX_TAGS:
        raise OwrError(f"{reader.name} has too many tags; the limit is {MAX_TAGS:,}.")
    all_arms_m = np.nan_to_num(np.stack([floats(table, axis) for axis in "xyz"], axis=1))
    rows = zip(
        table["body"].to_pylist(), table["tag"].to_pylist(), all_arms_m, batch.lines, strict=True
    )
    arms_m: dict[str, dict[str, Floats]] = {}
    seen = set()
    for body, tag, arm_m, line in rows:
        if tag in seen:
            raise OwrError(f'{reader.where(line)}: tag "{tag}" comes twice. Give it one place.')
        if np.linalg.norm(arm_m) > _LONGEST_ARM_M:
            raise OwrError(
                f'{reader.where(line)}: tag "{tag}" is {np.linalg.norm(arm_m):,.0f} from its '
                "body's origin, so these are not metres. Give --unit bodies=cm or --unit bodies=mm."
            )
        seen.add(tag)
        arms_m.setdefault(body, {})[tag] = arm_m
    return BodiesFile(reader.name, arms_m)
