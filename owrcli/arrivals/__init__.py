"""Blinks and their arrivals on one time scale, from a log or from ready-made differences."""
