"""The first look at a recording, as `owr inspect` gives it.

`activity` counts what the anchors and links did, `tags` what the tags did, and `document` holds the
result.
"""
