"""A calibration, for people."""

from owrcli.common.text import counted
from owrcli.formats.calibration import Calibration, Firmware, TruthCalibration
from owrcli.presentation.views.answer import add_other_findings, add_verdict, nothing_found
from owrcli.presentation.views.sheet import Sheet, number, percent

# Without a survey no link can be judged, so a site with no more links than this shows them all.
_FEW_LINKS = 30


def calibration_sheet(calibration: Calibration, show_absolute: bool = False) -> Sheet:
    """Return the verdict, the tables and the findings of a calibration."""
    sheet = Sheet()
    all_clear = nothing_found(calibration.detectable)
    add_verdict(sheet, _verdict(calibration), calibration.findings, all_clear)
    add_calibration(sheet, calibration, show_absolute)
    add_other_findings(sheet, calibration.findings)
    return sheet


def add_calibration(sheet: Sheet, calibration: Calibration, show_absolute: bool = False) -> None:
    """Add the tables. The paper's absolute offset is shown only if it was used, or is asked for."""
    _add_anchors(sheet, calibration)
    _add_biases(sheet, calibration)
    _add_detectable(sheet, calibration)
    _add_tags(sheet, calibration)
    if calibration.firmware:
        _add_firmware(sheet, calibration.firmware)
    if calibration.learnt:
        _add_learnt(sheet, calibration.learnt)
    if calibration.links:
        _add_links(sheet, calibration)
    _add_exchanges(sheet, calibration, show_absolute)


def _cm(length_m: float | None, sign: str = "") -> str:
    return number(length_m, decimals=1, scale=100, sign=sign)


def _verdict(calibration: Calibration) -> str:
    anchors = calibration.anchors.values()
    total = counted(len(anchors), "anchor")
    from_links = sum(anchor.delay is not None for anchor in anchors)
    from_tags = sum(anchor.bias is not None for anchor in anchors)
    if from_links:
        verdict = f"The delays of {from_links} of {total} are measured by their links."
    elif from_tags:
        verdict = (
            f"No link measures a delay, but the tags show the biases of {from_tags} of {total}."
        )
    else:
        verdict = f"Nothing in the recording shows the delays of its {total}."
    if calibration.links:
        suspect = sum(link.suspect for link in calibration.links)
        verdict += f" Of {counted(len(calibration.links), 'link')}, {suspect} look faulty."
    return verdict


def _add_anchors(sheet: Sheet, calibration: Calibration) -> None:
    if not calibration.links:
        sheet.heading("Anchors")
        sheet.line("No frames between anchors, so no offsets or links to show.")
        return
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
    rows = [
        [
            name,
            anchor.state,
            number(anchor.offset_ppm, 4, sign="+"),
            number(anchor.offset_sigma_ppm, 4),
            number(anchor.drift_ppm_min, 2, sign="+"),
            _cm(anchor.delay),
            _cm(anchor.delay_sigma),
            _cm(anchor.residual),
            f"{anchor.frames:,}",
            str(anchor.restarts),
        ]
        for name, anchor in calibration.anchors.items()
    ]
    sheet.heading(f"Anchors (reference {calibration.reference})")
    sheet.table(header, rows, left=(0, 1))


def _add_biases(sheet: Sheet, calibration: Calibration) -> None:
    rows = [
        [
            name,
            _cm(anchor.bias, sign="+"),
            _cm(anchor.bias_sigma),
            anchor.bias_from or "",
            _cm(anchor.noise),
        ]
        for name, anchor in calibration.anchors.items()
        if anchor.bias is not None
    ]
    if rows:
        sheet.heading("Biases left after the delays")
        sheet.table(["anchor", "bias cm", "sigma cm", "from", "noise cm"], rows, left=(0, 3))


def _add_detectable(sheet: Sheet, calibration: Calibration) -> None:
    def cell(size_m: float | None) -> str:
        return "unchecked" if size_m is None else number(size_m, decimals=0, scale=100)

    rows = [
        [name, cell(sizes.floor), cell(sizes.height)]
        for name, sizes in calibration.detectable.items()
    ]
    if rows:
        sheet.heading("The least mistake in the survey that would show")
        sheet.table(["anchor", "sideways cm", "in height cm"], rows)


def _add_tags(sheet: Sheet, calibration: Calibration) -> None:
    rows = [
        [name, _cm(tag.delay, sign="+"), _cm(tag.delay_sigma)]
        for name, tag in calibration.tags.items()
    ]
    if rows:
        sheet.heading("Tags' antenna delays")
        sheet.table(["tag", "delay cm", "sigma cm"], rows)


def _add_firmware(sheet: Sheet, firmware: Firmware) -> None:
    rows = []
    for kind, corrections in (("anchor", firmware.anchors), ("tag", firmware.tags)):
        for name, correction in corrections.items():
            ticks = f"{correction.ticks:+d}"
            rows.append([name, kind, ticks, ticks, number(correction.sigma, 0)])
    sheet.heading("Antenna delays for the firmware (register units of 15.65 ps, or 4.69 mm)")
    sheet.table(["radio", "", "add to TX", "add to RX", "sigma"], rows, left=(0, 1))
    sheet.line(
        "Add these to the values that the radios had during the recording. A larger delay makes "
        "ranges shorter. Only the total of transmit and receive can be measured, so it is split "
        "equally; where a kit has one value for both, add the figure once."
    )
    if firmware.only_sums:
        sheet.line(
            "Only the sum for a tag and an anchor is known. Apply all of these together, or move "
            "the same amount from every tag to every anchor."
        )


def _add_learnt(sheet: Sheet, learnt: TruthCalibration) -> None:
    """Add what the truth taught: how well each model did, and where the truth went."""
    rows = [
        [model, _cm(rms_m), "kept" if model == learnt.model else ""]
        for model, rms_m in learnt.held_out.items()
    ]
    sheet.heading("Error of one clear measurement, on held-out stretches")
    sheet.table(["model", "RMS cm", ""], rows, left=(0, 2))
    if learnt.fixes_before is not None:
        sheet.line(
            f"Median error of held-out fixes: {_cm(learnt.fixes_before)} cm before, "
            f"{_cm(learnt.fixes_after)} cm after."
        )
    if learnt.power:
        sheet.line(
            f"Signals {learnt.power.even:.1f} dB weak for their distance count as likelier blocked."
        )
    box = ", ".join(
        f"{axis} {low_m:z.1f} to {high_m:z.1f}"
        for axis, low_m, high_m in zip("xyz", learnt.low, learnt.high, strict=True)
    )
    coverage = f"The run covered {learnt.covered:.0%} of the floor among the anchors: {box} m."
    if learnt.surfaces:
        coverage += " Away from there the correction fades, and the sigmas grow."
    sheet.line(coverage)


def _add_links(sheet: Sheet, calibration: Calibration) -> None:
    links = calibration.links
    has_survey = any(link.distance is not None for link in links)
    if not has_survey and len(links) <= _FEW_LINKS:
        shown = links
        sheet.heading("Links")
    else:
        shown = [link for link in links if link.suspect]
        sheet.heading(f"Suspect links ({len(shown):,} of {len(links):,})")
    if not shown:
        sheet.line("None.")
        return
    header = ["\nlink", "range\nm", "survey\nm", "excess\nm", "jitter\ncm", "\nloss", "\nfaults"]
    rows = [
        [
            f"{link.a}-{link.b}",
            number(link.range, 2),
            number(link.distance, 2),
            number(link.excess, 2, sign="+"),
            _cm(link.jitter),
            percent(link.loss),
            ", ".join(link.faults),
        ]
        for link in sorted(shown, key=lambda link: -abs(link.excess or 0))
    ]
    sheet.table(header, rows, left=(0, 6))


def _add_exchanges(sheet: Sheet, calibration: Calibration, show_absolute: bool) -> None:
    if calibration.exchanges or show_absolute:
        sheet.heading("Exchanges")
        sheet.line(f"{counted(calibration.exchanges, 'double-sided exchange')}.")
    absolute = calibration.absolute
    if absolute and (absolute.used or show_absolute):
        if absolute.used:
            use = "used to scale ranges."
        else:
            use = "no better than a crystal's tolerance, so only ratios are used."
        sheet.line(
            f"The paper's absolute offset of {calibration.reference} is "
            f"{absolute.offset_ppm:+,.0f} ppm with a sigma of {absolute.sigma_ppm:,.0f}: {use}"
        )
