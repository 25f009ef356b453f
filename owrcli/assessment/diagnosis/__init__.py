"""Put into words what a recording shows to be wrong, from the facts that estimation returns.

    frames       the links and the clocks
    mistakes     the survey: anchors that are swapped, misplaced, late or blocked
    delays       the radios' delays, and what has changed since a saved calibration
    timeline     what became of the anchors during the recording
    calibration  all four of those, which are saved with a calibration
    site, rows   what limits the positions
    bodies       the spacing of a body's tags, and its odometry
    layout       the `plan` command to try, where more anchors would help

`harm` measures what each fault of an anchor costs, by which findings are ordered.
"""
