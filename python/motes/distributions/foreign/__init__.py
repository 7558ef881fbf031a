"""The distributions of `scipy.stats`, as motes' own. scipy is imported only once a user has."""

from __future__ import annotations

from typing import Any

from ...trace import rules_in
from ...trace.library_view import original

# Saved files name these two, so they must be known without scipy.
from . import affine, standard  # noqa: F401

rules_in(f"{__name__}.rules", library="scipy.stats")


def adopted(value: Any) -> Any:
    """The motes distribution for a frozen one of scipy's, and anything else as it is."""
    value = original(value)
    homes = (str(base.__module__) for base in type(value).__mro__)
    if not any(home.startswith(("scipy.stats", f"{__name__}.frozen")) for home in homes):
        return value
    from .frozen import distribution_of

    return distribution_of(value)
