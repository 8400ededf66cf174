"""Tables of our figures beside the paper's, as Markdown."""

from dataclasses import dataclass
from typing import NamedTuple

from .summaries import Measured

_STANDARD_ERRORS = 3

LEGEND = (
    'An entry reads "ours (its Monte Carlo standard error) / the paper\'s"; an exact one has no '
    f"standard error. ≠ marks a gap of over {_STANDARD_ERRORS} standard errors of the difference, "
    "counting the paper's own draws, or for an exact entry of over one unit in the last digit."
)


class Entry(NamedTuple):
    """One figure of a table, with the paper's if it has one."""

    ours: Measured | float  # a float is taken to be exact
    paper: str | None = None  # as printed, so that its digits give its precision
    relative_draws: float = 1.0  # our number of draws over the paper's
    decimals: int = 3  # the digits to show if the paper has no figure

    @property
    def differs(self) -> bool:
        """Whether the gap to the paper's figure is more than simulation and rounding explain."""
        if self.paper is None:
            return False
        unit = 10.0**-self._decimals
        if not isinstance(self.ours, Measured):
            return abs(self.ours - float(self.paper)) > unit
        error = self.ours.error * (1 + self.relative_draws) ** 0.5
        return bool(abs(self.ours.value - float(self.paper)) > _STANDARD_ERRORS * error + unit / 2)

    @property
    def _decimals(self) -> int:
        return self.decimals if self.paper is None else len(self.paper.partition(".")[2])

    def __str__(self) -> str:
        digits = self._decimals
        ours = (
            self.ours.text(digits) if isinstance(self.ours, Measured) else f"{self.ours:.{digits}f}"
        )
        return ours if self.paper is None else f"{ours} {'≠' if self.differs else '/'} {self.paper}"


@dataclass(frozen=True)
class StudyTable:
    """A table of results, which prints as Markdown."""

    title: str
    columns: list[str]  # their headings
    rows: dict[str, list[Entry]]  # by their headings
    footer: str = ""

    def differences(self) -> list[str]:
        """The entries that differ from the paper's, by row or column, whichever is shorter."""
        return min(self._differences_by_row(), self.transposed()._differences_by_row(), key=len)

    def _differences_by_row(self) -> list[str]:
        found = []
        for name, entries in self.rows.items():
            if where := [c for c, e in zip(self.columns, entries, strict=True) if e.differs]:
                found.append(f"{self.title.partition(':')[0]}, {name}: {'; '.join(where)}")
        return found

    def transposed(self) -> "StudyTable":
        """The table with its rows and columns exchanged."""
        columns = zip(*self.rows.values(), strict=True)
        rows = dict(zip(self.columns, map(list, columns), strict=True))
        return StudyTable(self.title, list(self.rows), rows, self.footer)

    def __str__(self) -> str:
        cells = [["", *self.columns], *([name, *map(str, row)] for name, row in self.rows.items())]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
        return "\n\n".join(filter(None, [f"### {self.title}", "\n".join(lines), self.footer]))
