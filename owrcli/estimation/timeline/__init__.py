"""Follow a site through its recording: what became of each anchor, and when.

`table` notes who heard what while the recording is read, and keeps a sample from all of it, which
`sample_fixes` solves. `levels` cuts any series where it changes. On those stand three searches:
`hearing` for anchors that stop or go deaf, `noise` for spells of large errors, and `moves` for
anchors that were moved or replaced, with `proposals` and `sides`. `history` runs them, and fits
each stretch of the site anew.
"""
