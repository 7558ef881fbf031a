"""Objects as plain data, which is how they are pickled, copied and saved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self, TypeAlias

#: Values are None, bool, int, float, str, numeric arrays, `Recordable`s, and lists and
#: string-keyed dicts of these. Tuples come back from a file as lists.
Record: TypeAlias = dict[str, Any]

#: The classes that a file may name, by their tags. Saved files hold these, so none ever changes.
RECORDABLE: dict[str, type[Recordable]] = {}


class Recordable(ABC):
    """Something that can be taken apart into a record and rebuilt, without the user's code.

    A class that may be saved states its tag: `class Normal(Distribution, tag="Normal")`. It can
    then be renamed or moved freely.
    """

    _tag: ClassVar[str | None] = None

    def __init_subclass__(cls, tag: str | None = None) -> None:
        super().__init_subclass__()
        cls._tag = tag
        if tag is not None:
            RECORDABLE[tag] = cls

    @abstractmethod
    def _to_record(self) -> Record: ...

    @classmethod
    @abstractmethod
    def _from_record(cls, record: Record) -> Self:
        """The record may come from a damaged file, so it is checked like a user's arguments."""

    def __reduce__(self) -> tuple[Any, ...]:
        if self._tag is None:
            return type(self)._from_record, (self._to_record(),)
        return rebuild, (self._tag, self._to_record())


def tag_of(value: object) -> str | None:
    """None for what cannot be saved, such as a user's subclass."""
    return value._tag if isinstance(value, Recordable) else None


def record_of(value: Recordable) -> Record:
    return value._to_record()


def rebuild(tag: str, record: Record) -> Any:
    """Pickles name this function, so it stays here."""
    if tag not in RECORDABLE:
        raise ValueError(f"it holds a {tag!r}, which this motes does not have")
    return RECORDABLE[tag]._from_record(record)
