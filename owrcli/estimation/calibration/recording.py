"""One recording of any kind, opened: its measurements, and what its own frames say of the site."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Ints
from owrcli.common.context import Context
from owrcli.common.radio import Radio
from owrcli.estimation.calibration.frames import FromFrames, calibrate_frames
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import AnchorCalibration, Calibration, blank_calibration
from owrcli.recording.clocks.whole import Clocks, require_clocks
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.measurements.replay import Replay, Sync
from owrcli.recording.measurements.source import MeasurementSource


@dataclass(frozen=True)
class Recording:
    """`source_at` gives the measurements under a survey and a calibration, which time stamps."""

    frames: FromFrames
    anchors: Anchors
    source_at: Callable[[Anchors, Calibration], MeasurementSource]
    sync: Sync
    like_anchors: Ints  # tags that send as the anchors do

    def source(self, calibration: Calibration) -> MeasurementSource:
        return self.source_at(self.anchors, calibration)

    @classmethod
    def of_log(
        cls, clocks: Clocks, anchors: Anchors, reference: str | None, sync: Sync, context: Context
    ) -> "Recording":
        roles = clocks.log.roles
        ranging = len(np.intersect1d(roles.listeners, roles.stamping)) > 0
        if sync == "wired" or (ranging and not clocks.hold):
            frames = _without_frames(anchors, clocks.log.radio, "log")
        else:
            require_clocks(clocks, context)
            frames = calibrate_frames(clocks, anchors, reference)
        if ranging:  # an anchor need not hear the others then
            said = [one for one in frames.calibration.findings if one.code != "silent_anchor"]
            frames = replace(frames, calibration=replace(frames.calibration, findings=said))

        def source(survey: Anchors, calibration: Calibration) -> MeasurementSource:
            return Replay(clocks, survey, calibration, sync)

        return cls(frames, anchors, source, sync, roles.like_anchors)

    @classmethod
    def of_table(
        cls, stored: StoredDifferences | StoredRanges, anchors: Anchors, radio: Radio
    ) -> "Recording":
        stored = copy(stored)
        stored.anchors = anchors
        frames = _without_frames(anchors, radio, f"{stored.value}s")
        return cls(frames, anchors, lambda *_: stored, "smooth", np.zeros(0, dtype=int))


def _without_frames(anchors: Anchors, radio: Radio, made_from: str) -> FromFrames:
    places = zip(anchors.ids, anchors.position_m.tolist(), strict=True)
    surveyed = {name: AnchorCalibration(position=place) for name, place in places}
    blank = blank_calibration(anchors.ids, radio, made_from)
    return FromFrames.without_clocks(replace(blank, anchors=surveyed))
