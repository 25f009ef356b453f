"""The first look at a log."""
