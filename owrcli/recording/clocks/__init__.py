"""Relate every anchor's clock to one time scale, from the frames between them.

`log_clocks.fit_clocks` fits a log window by window, and `fit.fit_window` lists the steps for one.
The modules share these words:

    link        the frames from one sender to one receiver
    run         a stretch of a link in which neither counter jumps
    segment     a stretch of one anchor's clock with no restart or long silence
    life        a segment's span, from its first frame to its last
    step        a sudden change of a clock's frequency or phase, which is taken out of its stamps
    component   segments that frames connect at any time in the window
    island      segments that frames connect at one moment; only their stamps can be compared
    rough time  a stamp's time by its segment's straight line, before the spline is added
    level       a segment's constant offset, which frames alone cannot tell from flight time
    wander      the strength of a clock's random walk in frequency

A clock's error is given as the distance that light travels in it. So an offset is in metres, a rate
in m/s (1 ppm is 300 m/s), and a change of rate in m/s^2.
"""
