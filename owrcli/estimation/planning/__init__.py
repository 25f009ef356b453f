"""Predict what a layout of anchors will give before it is mounted, and improve it.

floor       the cells that are judged, and which anchors see each
prediction  the covariance of a fix at each, and whether a wrong anchor would show
senders     which anchors should send, so that every clock is related
mounts      the places where an anchor could go
proposal    the best of those
"""
