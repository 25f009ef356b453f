"""The findings that are saved with a calibration: of the survey, the delays, and their changes."""

from collections.abc import Iterable

from owrcli.assessment.diagnosis.delays import delay_findings, link_changes, standing_delays
from owrcli.assessment.diagnosis.frames import frame_findings
from owrcli.assessment.diagnosis.mistakes import may_be_power_bias, mistake_findings
from owrcli.assessment.diagnosis.tags import tag_findings
from owrcli.assessment.diagnosis.timeline import timeline_findings
from owrcli.common.findings import Finding
from owrcli.estimation.calibration.site_calibration import check_links
from owrcli.estimation.timeline.history import SiteHistory
from owrcli.formats.calibration import Calibration

# The clocks and the delays allow for these, so only whoever asks for a calibration is told.
_OF_FRAMES_ALONE = (
    "apart",
    "assumed_delays",
    "long_links",
    "lossy_links",
    "restarts",
    "undetermined_delays",
    "unsent_frames",
    "unsteady_links",
)
# Biases that were measured against truth make these void.
_SETTLED_BY_TRUTH = (
    "undetermined_delays",
    "assumed_delays",
    "bias_from_blinks",
    "bias_from_ranges",
    "cable_delays",
)


def calibration_findings(history: SiteHistory) -> list[Finding]:
    """Return all that the site's fit and its history show, with no symptom folded yet."""
    main = history.main.site_calibration
    frames = history.whole.site_calibration.evidence.frames
    findings = [*timeline_findings(history), *tag_findings(history)]
    if main.evidence.source.sync == "paper":  # which names a wrong survey, but mends nothing
        findings += mistake_findings(check_links(main.calibration, main.given), main.given)
    else:
        noisy = {spell.anchor for spell in history.spells if spell.anchor is not None}
        moved = {move.anchor for move in history.moves}
        findings += mistake_findings(main.verdict, main.given, main.saved, moved, noisy)
        findings += delay_findings(main)
        findings += standing_delays(main.saved, findings)
    findings += link_changes(frames.calibration, main.saved, findings)
    findings += frame_findings(frames, findings)
    return [*findings, *main.calibration.findings]


def bearing_on_positions(findings: Iterable[Finding]) -> list[Finding]:
    """Return those of a calibration's findings that whoever asks for positions must hear."""
    return [finding for finding in findings if finding.code not in _OF_FRAMES_ALONE]


def unsettled_by_truth(findings: Iterable[Finding], calibration: Calibration) -> list[Finding]:
    """Return the findings that still hold once the biases have been measured against truth."""
    settled = set(_SETTLED_BY_TRUTH)
    if calibration.learnt and calibration.learnt.surfaces and may_be_power_bias(calibration.scale):
        settled.add("scale_error")
    return [finding for finding in findings if finding.code not in settled]
