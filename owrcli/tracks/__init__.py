"""Smooth each tag's fixes into a track."""
