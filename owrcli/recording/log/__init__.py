"""A log's receptions: read, checked, and kept on disk in order of time."""
