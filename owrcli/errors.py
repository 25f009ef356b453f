"""The one exception that bad input raises."""


class OwrError(Exception):
    """Input that cannot be used. The message says where, what was found and what to do."""
