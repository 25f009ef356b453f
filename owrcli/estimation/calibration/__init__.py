"""Work out what a recording shows of its site, and hold that in a calibration.

The model and its solver are in `estimation.site`. `site_calibration` runs them in these steps:

    frames      the clocks' offsets, the delays and the links, from the frames between anchors
    saved       an earlier calibration, checked and laid over that
    timing      the figures of a calibration that turn a log's stamps into measurements
    evidence    a sample of the tags' measurements, and the prior that it is fitted under

`settle` then turns the fit into what the fixes and the tracks need. Before any of this, `spacing`
gives each range its own time, where a table has only one time for a whole round.

Given a run with truth, `from_truth` goes on to learn each anchor's bias:

    truth_sample    a sample of the measurements, each with its error against the truth
    truth_fit       which of them came by a clear path, and any error of scale
    regression      the bias as constants and smooth surfaces
    selection       how much of that detail holds on stretches that were held out
    power           whether a weak signal tells of a blocked path

`links` judges the links between anchors, `units` refuses a survey in another unit, and `firmware`
gives the delays in register ticks.
"""
