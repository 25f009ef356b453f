"""The exceptions that bad input raises, and the warnings."""


class OwrError(Exception):
    """Input that cannot be used. The message says where, what was found and what to do."""


class OptionError(OwrError):
    """An option's value cannot be used. `cause` says why, without the option's name."""

    def __init__(self, option: str, cause: str) -> None:
        super().__init__(option, cause)
        self.option = option
        self.cause = cause

    def __str__(self) -> str:
        return f"Invalid value for {self.option}: {self.cause}"


class NoAnchorsError(OwrError):
    """The recording needs an anchors file, and none was given."""


class OwrWarning(UserWarning):
    """How the Python API passes on what the commands print as warnings."""


class OwrNote(OwrWarning):
    """Says what was done, and asks for nothing."""
