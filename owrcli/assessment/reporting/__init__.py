"""How wrong the fixes are, and which anchor is to blame."""
