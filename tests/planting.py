"""Plant faults in a simulated log. It shares no code with the product."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

import owrcli
from tests.support import of_tag, simulated, values, with_columns, xyz
from tests.walks import START_S

TICK_HZ = 128 * 499.2e6
LIGHT_M_S = 299_702_547
TICK_M = LIGHT_M_S / TICK_HZ


@dataclass(frozen=True)
class Site:
    anchors: pa.Table
    log: pa.Table
    truth: pa.Table

    @property
    def since_s(self):
        return values(self.log, "time") - START_S

    def at(self, anchor):
        """Mark the rows that an anchor sent or heard."""
        return (values(self.log, "sender") == anchor) | (values(self.log, "receiver") == anchor)

    def heard_by(self, anchor):
        return values(self.log, "receiver") == anchor

    def place_m(self, anchor):
        return xyz(self.anchors)[self.anchors["id"].to_pylist().index(anchor)]

    def without(self, rows):
        return replace(self, log=self.log.filter(~rows))

    def lengthened(self, by_m):
        ticks = self.log["rx_ticks"].fill_null(0).to_numpy()
        later = (ticks + np.rint(by_m / TICK_M).astype(int)) % 2**40
        return replace(self, log=with_columns(self.log, rx_ticks=np.where(ticks > 0, later, 0)))

    def moved(self, anchor, by_m, after_s=-1.0):
        """Move an anchor, and leave the survey as it was."""
        sender = values(self.log, "sender")
        other = np.where(sender == anchor, values(self.log, "receiver"), sender)
        other_m = np.zeros((len(other), 3))
        for name in set(other) - {None}:
            rows = other == name
            if name in self.anchors["id"].to_pylist():
                other_m[rows] = self.place_m(name)
            else:
                track = of_tag(self.truth, name).sort_by("time")
                at_s = values(self.log, "time")[rows]
                known = [np.interp(at_s, values(track, "time"), axis) for axis in xyz(track).T]
                other_m[rows] = np.stack(known, axis=1)
        before_m = np.linalg.norm(other_m - self.place_m(anchor), axis=1)
        after_m = np.linalg.norm(other_m - self.place_m(anchor) - by_m, axis=1)
        is_changed = self.at(anchor) & (self.since_s > after_s)
        return self.lengthened(np.where(is_changed, after_m - before_m, 0))

    def clock_ahead(self, anchor, ahead_m):
        """Put an anchor's clock ahead by a function of the seconds since the start."""
        columns = {}
        lead = None  # of its counter over the host's time
        for name, node in (("rx_ticks", "receiver"), ("tx_ticks", "sender")):
            ticks = self.log[name].fill_null(0).to_numpy().copy()
            own = np.flatnonzero((values(self.log, node) == anchor) & (ticks > 0))
            if len(own):
                by_host = np.rint(self.since_s[own] * TICK_HZ).astype(int)
                lead = ticks[own[0]] - by_host[0] if lead is None else lead
                late = (ticks[own] - by_host - lead + 2**39) % 2**40 - 2**39
                gained_m = ahead_m((by_host + late) / TICK_HZ)
                ticks[own] = (ticks[own] + np.rint(gained_m / TICK_M).astype(int)) % 2**40
            columns[name] = pa.array(ticks, mask=ticks == 0)
        return replace(self, log=with_columns(self.log, **columns))

    def positions(self, **options):
        return owrcli.Recording(self.log, self.anchors).track(**options)


def room(seed, protocol="mesh", **changes):
    """Eight anchors, and two tags that walk for 40 s."""
    made = simulated("room", seed, **{"duration_s": 40.0, "protocol": protocol} | changes)
    return Site(made.anchors, made.log, made.truth)


def random_walk_m(seed, wander, span_s=700.0):
    """Return the phase, as a function of time, of a clock whose frequency does a random walk."""
    step_s = 0.01
    grid_s = np.arange(-1, span_s, step_s)
    kicks_m_s = np.random.default_rng([seed, 7]).normal(0, wander * step_s**0.5, len(grid_s))
    return lambda time_s: np.interp(time_s, grid_s, np.cumsum(np.cumsum(kicks_m_s)) * step_s)


def sideways_m(seed, length_m):
    angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    return length_m * np.array([np.cos(angle), np.sin(angle), 0])


def to_fix(result):
    """Return the code and the anchors of each finding that is more than a note, in order.

    Poor heights come of the layout, and every master has a delay of its own, so those are left out.
    """
    found = [(one.code, *one.anchors) for one in result.findings if one.level != "note"]
    return [one for one in found if one not in [("poor_height",), ("bias_from_blinks", "A1")]]


def accused(result):
    """Return the anchors that any finding blames."""
    return {name for one in result.findings if one.level != "note" for name in one.anchors}
