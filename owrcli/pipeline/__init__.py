"""The stages joined up. The commands and the Python API both run these."""
