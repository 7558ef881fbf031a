"""From a table of text to series that a filter can take."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from .geography import LocalPlane
from .numbers import NumberReader, decimal_mark, is_missing
from .options import WARNING, ReadOptions, Say, cell_error, listed, shown
from .roles import choose_roles, plain_label
from .table import Table
from .time_parts import joined
from .times import Ticks, TimeReader, fitting_unit

_FAR, _TOO_FAR = 500e3, 3000e3


@dataclass(frozen=True)
class Series:
    """The rows of one group, in order of time.

    Attributes:
        label: the group's, or None without groups.
        y: (T, m) as the model sees it: positions in metres, and after any transform.
        values: (T, m) for the output: as `y`, but with positions in degrees.
        times: (T,) for the model. Dates count from the group's first row.
        ticks: (T,) numbers as they were, or microseconds since 1970.
        stamps: the times as the user wrote them, or row numbers if there are none.
        first_row: how many rows of the group a stream has had before these.
        places: (T,) which rows of the table these fill.
    """

    label: str | None
    y: Floats
    values: Floats
    times: Floats | None
    ticks: NDArray[Any] | None
    inputs: Floats | None
    stamps: list[str]
    lines: list[int]
    first_row: int
    places: NDArray[np.intp]
    plane: LocalPlane | None


@dataclass
class _Group:
    """What a group's later rows need of its earlier ones."""

    last_values: Floats
    count: int = 0
    origin: Any = None
    last_tick: Any = None
    plane: LocalPlane | None = None
    last_fix: Floats = field(default_factory=lambda: np.full(2, np.nan))


class SeriesReader:
    """Settles the columns and their spellings from a table, then reads it and any later rows.

    Attributes:
        names: of the observed columns, as the file has them.
        observed_names: of the values in `y`.
        whole: whether the first table is all there is, so that its rows may be sorted.
    """

    def __init__(
        self,
        table: Table,
        options: ReadOptions,
        say: Say,
        n_observed: int | None = None,
        *,
        whole: bool = True,
        any_unit: bool = False,
    ) -> None:
        """With `any_unit`, the model is yet to be fitted, so dates count in a unit that suits."""
        self._options, self._say, self.whole = options, say, whole
        self._roles = roles = choose_roles(table, options, say, n_observed, whole=whole)
        self._groups: dict[str | None, _Group] = {}
        self._told: set[str] = set()
        self._skip_repeats = options.skip_repeats
        self.position = roles.position
        self.names = [table.names[index] for index in roles.observed]
        self.observed_names = ["east", "north", *self.names[2:]] if self.position else self.names
        self.time_name = " ".join(table.names[index] for index in roles.time) or "row"
        self.group_name = " / ".join(table.names[index] for index in roles.group) or None
        if self.position and options.transform:
            raise ValueError("--transform does not apply to positions; add --no-metres")
        if self.position:
            say("positions are handled in metres east and north of the first fix (--no-metres)")

        likely = decimal_mark(chain.from_iterable(cells[:200] for cells in table.columns))

        def numbers(index: int) -> NumberReader:
            cells = table.columns[index]
            mark = likely or _usual_mark(cells, table.separator, whole)
            guessed = mark and not likely and not options.decimal
            if guessed and table.separator == ";" and "." in cells[0]:
                say(
                    f"{WARNING}the point in {shown(cells[0])} is read as a decimal mark; "
                    "if it marks thousands, give --decimal comma"
                )
            return NumberReader(table.names[index], options.decimal, mark, options.missing)

        self._numbers = {index: numbers(index) for index in (*roles.observed, *roles.inputs)}
        self.clock: TimeReader | None = None
        # Dates are slow to read, so those that settle the unit are kept for `read`.
        self._first: tuple[Table, Sequence[str], Ticks] | None = None
        if roles.time:
            table = self._without_blank_rows(table)
            self.clock = TimeReader(
                self.time_name,
                stamps := self._stamps(table),
                table.lines,
                NumberReader(self.time_name, options.decimal, likely or ".", ()),
                options,
                say,
            )
            if any_unit and self.clock.kind == "date" and not options.time_unit:
                self._first = table, stamps, self.clock.read(stamps, table.lines)
                self.clock.unit = fitting_unit(self._first[2])
        elif options.date_format or options.time_unit:
            raise ValueError("--date-format and --time-unit need a column of times; give --time")

    def read(self, table: Table) -> list[Series]:
        """One series for each group that has rows in `table`, in order of appearance."""
        table, roles = self._without_blank_rows(table), self._roles
        if not table.lines:
            return []
        values = self._read_numbers(table, roles.observed)
        inputs = self._read_numbers(table, roles.inputs) if roles.inputs else None
        if self.whole and (empty := np.isnan(values).all(axis=0)).any():
            raise ValueError(f"column {shown(self.names[empty.argmax()])} has no values")
        first, self._first = self._first, None
        ticks: Ticks | None
        if first and first[0] is table:
            _, stamps, ticks = first
        else:
            stamps = self._stamps(table)
            ticks = self.clock.read(stamps, table.lines) if self.clock else None
        members = self._members(table)
        if self._skip_repeats is None:
            self._skip_repeats = self.position and self._holds_fixes(values, members)
        series = []
        for label, places in members.items():
            group = self._groups.setdefault(label, _Group(np.full(len(self.names), np.nan)))
            rows, times = places, None
            if self.clock and ticks is not None:
                rows = self._in_order(group, places, ticks, stamps, table.lines)
                times = self.clock.elapsed(ticks[rows], group.origin)
            lines = [table.lines[row] for row in rows]
            own = self._transformed(group, values[rows], lines)
            counted = map(str, range(group.count, group.count + len(rows)))
            group.count += len(rows)
            series.append(
                Series(
                    label=label,
                    y=self._for_model(group, own, lines),
                    values=own,
                    times=times,
                    ticks=None if ticks is None else ticks[rows],
                    inputs=None if inputs is None else inputs[rows],
                    stamps=[stamps[row] for row in rows] if self.clock else list(counted),
                    lines=lines,
                    first_row=group.count - len(rows),
                    places=places,
                    plane=group.plane,
                )
            )
        return series

    def _say_once(self, topic: str, message: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            self._say(message)

    def _without_blank_rows(self, table: Table) -> Table:
        """Rows with neither a time nor a value say nothing."""
        if not self._roles.time:
            return table
        used = [table.columns[index] for index in (*self._roles.time, *self._roles.observed)]
        blank = {
            row
            for row, text in enumerate(used[0])
            if is_missing(text) and all(is_missing(cells[row]) for cells in used)
        }
        if not blank or (len(blank) == len(table.lines) and not self._groups):
            return table
        rows = enumerate(zip(table.lines, map(list, zip(*table.columns, strict=True)), strict=True))
        return table.with_rows(record for row, record in rows if row not in blank)

    def _stamps(self, table: Table) -> Sequence[str]:
        return joined([table.columns[i] for i in self._roles.time], self._roles.time_parts)

    def _read_numbers(self, table: Table, indices: list[int]) -> Floats:
        values = np.empty((len(table.lines), len(indices)))
        for place, index in enumerate(indices):
            reader, cells = self._numbers[index], table.columns[index]
            values[:, place] = reader.read(cells, table.lines)
            reader.blank_placeholders(values[:, place], cells, table.lines, table.notes, self._say)
        return values

    def _members(self, table: Table) -> dict[str | None, NDArray[np.intp]]:
        if not self._roles.group:
            return {None: np.arange(len(table.lines))}
        members: dict[str, list[int]] = {}
        for row, parts in enumerate(
            zip(*(table.columns[i] for i in self._roles.group), strict=True)
        ):
            text = " / ".join(parts)
            if not all(parts):
                problem = "is no label, and every row needs one; fill it in, or give --group none"
                raise cell_error(table.lines[row], str(self.group_name), text, problem)
            members.setdefault(unicodedata.normalize("NFC", text), []).append(row)
        spellings: dict[str, str] = {}
        for label in members:
            if (other := spellings.setdefault(plain_label(label), label)) != label:
                self._say_once(
                    "labels", f"{WARNING}{listed([other, label])} count as different groups"
                )
        return {label: np.array(rows) for label, rows in members.items()}

    def _in_order(
        self,
        group: _Group,
        rows: NDArray[np.intp],
        ticks: NDArray[Any],
        stamps: Sequence[str],
        lines: Sequence[int],
    ) -> NDArray[np.intp]:
        assert self.clock
        before = ticks[rows[:1]] if group.last_tick is None else [group.last_tick]
        steps = np.diff(np.concatenate([before, ticks[rows]]))
        if (steps < 0).any():
            row = rows[(steps < 0).argmax()]
            self.clock.refuse_midnight(
                ticks[rows], *([c[r] for r in rows] for c in (stamps, lines))
            )
            if not self.whole:
                problem = "is earlier than the row before, and a stream cannot be sorted; "
                problem += "give the file by name, or --group if it holds several series"
                raise cell_error(lines[row], self.time_name, stamps[row], problem)
            cyclic = self.clock.kind == "number" and self._roles.time_parts[0] not in ("", "year")
            cyclic = cyclic or self.clock.kind == "clock"
            if cyclic and not self._options.time and (steps > 0).any():
                problem = "seems to start a new count; give --time none to keep the rows in order, "
                problem += f"or --time {shown(self.time_name)} to sort them by it"
                raise cell_error(lines[row], self.time_name, stamps[row], problem)
            # Newest first is a usual order, and any other may come of a misread date.
            lead = WARNING if (steps > 0).any() else ""
            self._say_once(
                f"{lead}order",
                f"{lead}time goes back on line {lines[row]}; rows are sorted by time",
            )
            rows = rows[np.argsort(ticks[rows], kind="stable")]
            steps = np.diff(ticks[rows], prepend=ticks[rows[0]])
        if len(repeats := rows[steps == 0][group.last_tick is None :]):
            self._say_once(
                "repeats",
                f"{WARNING}line {lines[repeats[0]]} repeats a time; such rows count as further "
                "measurements of one moment (--group parts them, if they are different series)",
            )
        if group.origin is None:
            group.origin = ticks[rows[0]]
        group.last_tick = ticks[rows[-1]]
        return rows

    def _holds_fixes(self, values: Floats, members: dict[str | None, NDArray[np.intp]]) -> bool:
        """Whether a logger wrote its last fix again on rows that had no new one."""
        same = sum(
            int((np.diff(values[rows, :2], axis=0) == 0).all(axis=1).sum())
            for rows in members.values()
        )
        if holds := 2 * same > len(values) > same + 5 * len(members):
            self._say(
                f"{same:,} of {len(values):,} rows repeat the fix before them, "
                "and count as having none (--keep-repeats)"
            )
        return holds

    def _transformed(self, group: _Group, values: Floats, lines: list[int]) -> Floats:
        transform = self._options.transform
        if transform in ("log", "returns"):
            if (values <= 0).any():
                row, column = np.argwhere(values <= 0)[0]
                problem = f"is not above 0, as --transform {transform} needs"
                raise cell_error(
                    lines[row], self.names[column], f"{values[row, column]:g}", problem
                )
            values = np.log(values)
        if transform in ("difference", "returns"):
            changes = np.diff(values, axis=0, prepend=group.last_values[None])
            group.last_values = values[-1]
            return 100 * changes if transform == "returns" else changes
        return values

    def _for_model(self, group: _Group, values: Floats, lines: list[int]) -> Floats:
        y = values.copy()
        if self.position:
            y[:, :2] = self._in_metres(group, values[:, :2], lines)
        if self._skip_repeats:
            held = slice(2 if self.position else None)
            before = np.vstack([np.resize(group.last_fix, y[0, held].shape), values[:-1, held]])
            y[(values[:, held] == before).all(axis=1), held] = np.nan
            group.last_fix = values[-1, held]
        return y

    def _in_metres(self, group: _Group, degrees: Floats, lines: list[int]) -> Floats:
        if (outside := np.abs(degrees) > [90, 360]).any():
            row, column = np.argwhere(outside)[0]
            problem = "is out of range for degrees; --no-metres takes the numbers as they are"
            raise cell_error(lines[row], self.names[column], f"{degrees[row, column]:g}", problem)
        fixes = degrees[~np.isnan(degrees).any(axis=1)]
        if group.plane is None and len(fixes):
            group.plane = LocalPlane(*fixes[0])
        if group.plane is None:
            return np.full_like(degrees, np.nan)
        distances = np.nan_to_num(group.plane.distances(degrees))
        row = int(distances.argmax())
        away = f"line {lines[row]} is {distances[row] / 1000:,.0f} km from the first fix"
        if distances[row] > _TOO_FAR:
            raise ValueError(
                f"{away}, too far for a flat map; if 0 stands for no fix give --missing 0, "
                "and otherwise --group or --no-metres"
            )
        if distances[row] > _FAR:
            self._say_once("far", f"{away}; that far out, a flat map shortens lengths by over 0.3%")
        return group.plane.to_metres(degrees)


def _usual_mark(cells: Sequence[str], separator: str | None, whole: bool) -> str | None:
    """For a table in which no cell shows its decimal mark; None if it would be a guess."""
    if any("," in text for text in cells):
        return None
    # Semicolons hint at a decimal comma, and then 987 beside 1.234 hints at thousands.
    hundreds = any(len(text) == 3 and text.isdigit() for text in cells)
    return None if separator == ";" and (hundreds or not whole) else "."
