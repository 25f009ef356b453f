"""What is wrong with the anchors' clocks themselves: steps, slips, and too much wander."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from owrcli.common.findings import Finding
from owrcli.common.text import counted, listing
from owrcli.formats.calibration import LinkCalibration
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.stability import Wander
from owrcli.recording.clocks.steps import Step


def clock_findings(
    clocks: Clocks, wander: Wander, links: list[LinkCalibration]
) -> Iterator[Finding]:
    """Name each anchor whose clock steps in frequency, slips, or wanders far more than the rest."""
    yield from _of_poor_clocks(clocks.log.anchor_ids, wander, links)
    steps_of: dict[int, list[Step]] = defaultdict(list)
    for step in clocks.steps():
        steps_of[step.anchor].append(step)
    # A step that is undone at the next frame looks like a slip.
    stepping = {n: own for n, own in sorted(steps_of.items()) if any(one.rate_m_s for one in own)}
    slipping = {n: own for n, own in sorted(steps_of.items()) if n not in stepping}
    if stepping:
        yield _of_frequency_steps(stepping, clocks)
    if slipping:
        yield _of_slips(slipping, clocks)


def _of_poor_clocks(
    ids: list[str], wander: Wander, links: list[LinkCalibration]
) -> Iterator[Finding]:
    # A link that flips between paths drags its clock about, unless a steady one holds that.
    held = {end for link in links if "flips" not in link.faults for end in (link.a, link.b)}
    poor = [n for n in np.flatnonzero(wander.is_poor) if ids[n] in held]
    if poor:
        shown = listing(f"{ids[n]} ({wander.strength[n] / wander.usual:.0f} times)" for n in poor)
        yield Finding(
            "poor_clock",
            f"Clocks wander in frequency far more than the others: {shown}. Check the crystal, its "
            "supply, and whether a draught reaches it. owr clocks shows what that costs.",
            anchors=[ids[n] for n in poor],
        )


def _of_frequency_steps(steps_of: dict[int, list[Step]], clocks: Clocks) -> Finding:
    ids = clocks.log.anchor_ids
    ppm_m_s = 1e-6 * clocks.log.radio.light_m_s
    shown = listing(
        f"{ids[anchor]} ({counted(len(steps), 'time')}, up to "
        f"{max(abs(step.rate_m_s) for step in steps) / ppm_m_s:.2f} ppm)"
        for anchor, steps in steps_of.items()
    )
    return Finding(
        "frequency_steps",
        f"Clocks stepped in frequency: {shown}. Each step is followed. Check the crystals, and any "
        "trimming by the firmware.",
        anchors=[ids[anchor] for anchor in steps_of],
    )


def _of_slips(slips_of: dict[int, list[Step]], clocks: Clocks) -> Finding:
    ids = clocks.log.anchor_ids
    ns_m = 1e-9 * clocks.log.radio.light_m_s
    shown = listing(
        f"{ids[anchor]} ({counted(len(slips), 'time')}, by up to "
        f"{max((slip.slip_m for slip in slips), key=abs) / ns_m:+.0f} ns)"
        for anchor, slips in slips_of.items()
    )
    times_s = [slip.host_s for slips in slips_of.values() for slip in slips]
    return Finding(
        "counter_slips",
        f"Counters slipped: {shown}. Each slip is followed, and only the stamps beside it are "
        "lost. Check the power and the crystal, and whether the firmware resets the radio's clock.",
        anchors=[ids[anchor] for anchor in slips_of],
        start=min(times_s),
        end=max(times_s),
    )
