"""Seeded logs with known answers.

`scenes` describes a site, and `play` turns one into a log. It takes the transmissions and the tags'
walks from `traffic`, the radios' counters from `hardware`, and blocked paths from `paths`. Tags
that listen or range, and so need clocks of their own, are in `dialogue`. `folder` writes the files.

A seed always gives the same log, so the order of the random draws is part of the result.
"""
