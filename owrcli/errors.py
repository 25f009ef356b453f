"""The exceptions that bad input raises, and the warnings."""


class OwrError(Exception):
    """Input that cannot be used. The message says where, what was found and what to do."""


class NoAnchorsError(OwrError):
    """The recording needs an anchors file, and none was given."""


class OwrWarning(UserWarning):
    """How the Python API passes on what the commands print as warnings."""


class OwrNote(OwrWarning):
    """Says what was done, and asks for nothing."""
