"""Tags' measurements on one time scale, from a log or from ready-made tables."""
