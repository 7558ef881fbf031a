"""Objects as plain data, which is how they are pickled, copied and saved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self, TypeAlias

#: Values are None, bool, int, float, str, numeric arrays, `Recordable`s, and lists and
#: string-keyed dicts of these. Tuples come back from a file as lists.
Record: TypeAlias = dict[str, Any]

#: The classes that a file may name. Saved files hold these names, so they are never changed.
RECORDABLE: dict[str, type[Recordable]] = {}


class Recordable(ABC):
    """Something that can be taken apart into a record and rebuilt, without the user's code."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("motes."):
            RECORDABLE[cls.__name__] = cls

    @abstractmethod
    def _to_record(self) -> Record: ...

    @classmethod
    @abstractmethod
    def _from_record(cls, record: Record) -> Self:
        """The record may come from a damaged file, so it is checked like a user's arguments."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._from_record, (self._to_record(),)
