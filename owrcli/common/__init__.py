"""Helpers that every stage uses, and that know nothing of the stages."""
