"""Notice a function that keeps something for its next call, which will never come."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

from motes.trace.context import refuse

MEND = "keep what must last between steps in the state x, and use step.k or step.t for the time"


def problem(name: str) -> str:
    return f"{name} is changed for the next call, but the function is called only once"


class Spent:
    """Stands in for an iterator from outside the function."""

    def __iter__(self) -> Spent:
        return self

    def __next__(self) -> NoReturn:
        raise refuse(problem("an iterator"), "put its values in an array, and read table[step.k]")


def _contents(container: Any) -> dict[Any, Any]:
    return dict(container if isinstance(container, Mapping) else enumerate(container))


class Memory:
    """The variables and containers that a function can reach, as they were before its call.

    A change that is never read back, such as a log or a count of calls, does no harm.
    """

    def __init__(self) -> None:
        self._variables: list[tuple[str, Callable[[], Any], Any]] = []
        self._containers: list[tuple[Any, dict[Any, Any]]] = []
        self._reads: dict[int, int] = {}

    def watch_container(self, container: Any) -> None:
        self._containers.append((container, _contents(container)))

    def watch_variable(self, name: str, read: Callable[[], Any], reads: int) -> None:
        """Watch a variable that one function reads in `reads` places."""
        value = read()
        self._reads[id(value)] = self._reads.get(id(value), 0) + reads
        if reads:
            self._variables.append((name, read, value))

    def watch_numbers(self, attributes: Mapping[str, Any]) -> None:
        """Watch an object's counters and clocks. Its other attributes may be caches."""
        for name, value in list(attributes.items()):
            if isinstance(value, (int, float)):
                read = partial(attributes.get, name)
                self._variables.append((f"the attribute {name}", read, value))

    def start_over(self) -> None:
        self._variables = [(name, read, read()) for name, read, _ in self._variables]
        self._containers = [(container, _contents(container)) for container, _ in self._containers]

    def changed(self) -> str | None:
        """What was changed in a way that a later call could see, if anything."""
        for name, read, value in self._variables:
            if read() is not value:
                return name
        for container, before in self._containers:
            after = _contents(container)
            replaced = [key for key in before if key not in after or after[key] is not before[key]]
            if not replaced and len(after) == len(before):
                continue
            reads = self._reads.get(id(container))
            is_count = len(after) == len(before) and all(
                type(after.get(k)) is int for k in replaced
            )
            if reads != 0 and not (reads == 1 and is_count):
                names = [name for name, _, value in self._variables if value is container]
                return names[0] if names else "an object from outside the function"
        return None
