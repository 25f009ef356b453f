"""A calibration, for people."""

from owrcli.common.text import counted
from owrcli.formats.calibration import Calibration, Firmware, Learnt
from owrcli.presentation.views import answer
from owrcli.presentation.views.sheet import Sheet, number, percent

# Without a survey no link can be judged, so a small site shows them all.
_FEW_LINKS = 30


def calibration_sheet(calibration: Calibration, show_absolute: bool = False) -> Sheet:
    out = Sheet()
    answer.first(out, _verdict(calibration), calibration.findings, "Nothing looks wrong.")
    calibration_tables(out, calibration, show_absolute)
    answer.last(out, calibration.findings)
    return out


def _verdict(calibration: Calibration) -> str:
    known = sum(a.delay is not None or a.bias is not None for a in calibration.anchors.values())
    said = f"The delays of {known} of {counted(len(calibration.anchors), 'anchor')} are estimated."
    suspect = sum(link.suspect for link in calibration.links)
    return said + (
        f" Of {counted(len(calibration.links), 'link')}, {suspect} look faulty."
        if calibration.links
        else ""
    )


def calibration_tables(out: Sheet, calibration: Calibration, show_absolute: bool = False) -> None:
    if calibration.links:
        out.heading(f"Anchors (reference {calibration.reference})")
        _anchors(out, calibration)
    else:
        out.heading("Anchors")
        out.line("No frames between anchors, so no offsets or links to show.")
    _biases(out, calibration)
    if calibration.firmware:
        _firmware(out, calibration.firmware)
    if calibration.learnt:
        _learnt(out, calibration.learnt)
    if calibration.links:
        _links(out, calibration)
    if calibration.exchanges or show_absolute:
        out.heading("Exchanges")
        out.line(f"{counted(calibration.exchanges, 'double-sided exchange')}.")
    if (absolute := calibration.absolute) and (absolute.used or show_absolute):
        out.line(
            f"The paper's absolute offset of {calibration.reference} is "
            f"{absolute.offset_ppm:+,.0f} ppm with a sigma of {absolute.sigma_ppm:,.0f}: "
            + (
                "used to scale ranges."
                if absolute.used
                else "no better than a crystal's tolerance, so only ratios are used."
            )
        )


def _firmware(out: Sheet, firmware: Firmware) -> None:
    out.heading("Antenna delays for the firmware (register units of 15.65 ps, or 4.69 mm)")
    radios = [("anchor", *one) for one in firmware.anchors.items()]
    radios += [("tag", *one) for one in firmware.tags.items()]
    out.table(
        ["radio", "", "add to TX", "add to RX", "sigma"],
        (
            [name, kind, f"{c.ticks:+d}", f"{c.ticks:+d}", number(c.sigma, 0)]
            for kind, name, c in radios
        ),
        left=(0, 1),
    )
    out.line(
        "Add these to the values that the radios had during the recording. A larger delay makes "
        "ranges shorter. Only the total of transmit and receive can be measured, so it is split "
        "equally; where a kit has one value for both, add the figure once."
    )
    if firmware.only_sums:
        out.line(
            "Only the sum for a tag and an anchor is known. Apply all of these together, or move "
            "the same amount from every tag to every anchor."
        )


def _anchors(out: Sheet, calibration: Calibration) -> None:
    header = [
        "\nanchor",
        "\nstate",
        "offset\nppm",
        "sigma\nppm",
        "drift\nppm/min",
        "delay\ncm",
        "sigma\ncm",
        "residual\ncm",
        "\nframes",
        "re-\nstarts",
    ]
    rows = (
        [
            name,
            a.state,
            number(a.offset_ppm, 4, sign="+"),
            number(a.offset_sigma_ppm, 4),
            number(a.drift_ppm_min, 2, sign="+"),
            number(a.delay, 1, 100),
            number(a.delay_sigma, 1, 100),
            number(a.residual, 1, 100),
            f"{a.frames:,}",
            str(a.restarts),
        ]
        for name, a in calibration.anchors.items()
    )
    out.table(header, rows, left=(0, 1))


def _biases(out: Sheet, calibration: Calibration) -> None:
    if biased := {name: a for name, a in calibration.anchors.items() if a.bias is not None}:
        out.heading("Biases left after the delays")
        out.table(
            ["anchor", "bias cm", "sigma cm", "from", "noise cm"],
            (
                [
                    n,
                    number(a.bias, 1, 100, "+"),
                    number(a.bias_sigma, 1, 100),
                    a.bias_from or "",
                    number(a.noise, 1, 100),
                ]
                for n, a in biased.items()
            ),
            left=(0, 3),
        )
    if calibration.tags:
        out.heading("Tags' antenna delays")
        out.table(
            ["tag", "delay cm", "sigma cm"],
            (
                [n, number(tag.delay, 1, 100, "+"), number(tag.delay_sigma, 1, 100)]
                for n, tag in calibration.tags.items()
            ),
        )


def _learnt(out: Sheet, learnt: Learnt) -> None:
    out.heading("Error of one clear measurement, on held-out stretches")
    out.table(
        ["model", "RMS cm", ""],
        (
            [n, number(e, 1, 100), ("kept" if n == learnt.model else "")]
            for n, e in learnt.held_out.items()
        ),
        left=(0, 2),
    )
    if learnt.fixes_before is not None:
        before, after = (number(e, 1, 100) for e in (learnt.fixes_before, learnt.fixes_after))
        out.line(f"Median error of held-out fixes: {before} cm before, {after} cm after.")
    if learnt.power:
        out.line(
            f"Signals {learnt.power.even:.1f} dB weak for their distance count as likelier blocked."
        )
    box = ", ".join(
        f"{axis} {low:z.1f} to {high:z.1f}"
        for axis, low, high in zip("xyz", learnt.low, learnt.high, strict=True)
    )
    out.line(
        f"The run covered {learnt.covered:.0%} of the floor among the anchors: {box} m."
        + (" Away from there the correction fades, and the sigmas grow." if learnt.surfaces else "")
    )


def _links(out: Sheet, calibration: Calibration) -> None:
    everything = len(calibration.links) <= _FEW_LINKS and all(
        n.distance is None for n in calibration.links
    )
    links = [link for link in calibration.links if link.suspect or everything]
    out.heading(
        "Links" if everything else f"Suspect links ({len(links):,} of {len(calibration.links):,})"
    )
    if not links:
        out.line("None.")
        return
    rows = (
        [
            f"{n.a}-{n.b}",
            number(n.range, 2),
            number(n.distance, 2),
            number(n.excess, 2, sign="+"),
            number(n.jitter, 1, 100),
            percent(n.loss),
            ", ".join(n.faults),
        ]
        for n in sorted(links, key=lambda link: -abs(link.excess or 0))
    )
    out.table(
        ["\nlink", "range\nm", "survey\nm", "excess\nm", "jitter\ncm", "\nloss", "\nfaults"],
        rows,
        left=(0, 6),
    )
