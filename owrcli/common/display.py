"""How results show themselves in a notebook."""

from functools import singledispatch


@singledispatch
def as_html(result: object) -> str | None:
    """`presentation` registers each kind of result here."""
    return None


class Displayed:
    def _repr_html_(self) -> str | None:
        return as_html(self)
