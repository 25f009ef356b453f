"""The libraries that only some users need."""

from importlib import import_module
from typing import Any

from owrcli.errors import OwrError


def require(module: str, extra: str, reason: str) -> Any:
    """Import a module, or say which extra has it."""
    try:
        return import_module(module)
    except ImportError:
        raise OwrError(
            f"{reason}, which needs the {extra} extra. Run: pip install 'owrcli[{extra}]'"
        ) from None
