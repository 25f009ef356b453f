"""What owr survey finds."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from owrcli.common.arrays import Floats
from owrcli.common.findings import Finding
from owrcli.estimation.site.observations import Links
from owrcli.formats.arrow import from_floats


@dataclass(frozen=True)
class Survey:
    """One row an anchor, but for the links. A complete survey that was checked has `move_m`."""

    ids: list[str]
    position_m: Floats
    sigma_m: Floats
    status: list[str]
    links: Links
    excess_m: Floats
    tags_m: Floats | None
    findings: list[Finding]
    given_m: Floats | None = None
    move_m: Floats | None = None

    def table(self) -> Any:
        groups = {"": self.position_m, "sigma_": self.sigma_m, "move_": self.move_m}
        columns = {
            prefix + axis: from_floats(own_m)
            for prefix, values_m in groups.items()
            if values_m is not None
            for axis, own_m in zip("xyz", values_m.T, strict=True)
        }
        table = pa.table({"id": self.ids} | columns)
        return table.add_column(7, "status", pa.array(self.status))
