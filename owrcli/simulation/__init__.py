"""Seeded logs with known answers."""
