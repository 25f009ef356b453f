"""Kits' captures and other raw files, read by a format description."""
