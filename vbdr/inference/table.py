"""A table of estimates, which prints, renders in Jupyter and converts to a frame."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, overload

import narwhals.stable.v2 as nw

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


class Row(NamedTuple):
    expert: int | None  # None for what all experts share
    share: float | None
    part: str  # such as "coefficient", "noise", "gate" or "group"
    term: str
    estimate: float
    lower: float
    upper: float
    sd: float

    @property
    def section(self) -> str:
        if self.expert is None:
            return "Random effects" if self.part == "group" else "All experts"
        if self.part == "gate":
            return f"Gate: log-odds of expert {self.expert} against expert 0"
        return f"Expert {self.expert}" + (
            "" if self.share is None else f": {self.share:.1%} of rows"
        )


@dataclass(frozen=True, repr=False)
class Summary:
    """A table with a row per estimate. Print it, call `to_frame`, or plot its coefficients."""

    rows: tuple[Row, ...]
    level: float
    notes: tuple[str, ...]

    @overload
    def to_frame(self, backend: Literal["pandas"] = "pandas") -> "pd.DataFrame": ...
    @overload
    def to_frame(self, backend: Literal["polars"]) -> "pl.DataFrame": ...
    def to_frame(
        self, backend: Literal["pandas", "polars"] = "pandas"
    ) -> "pd.DataFrame | pl.DataFrame":
        """With the columns expert, share, part, term, estimate, lower, upper and sd."""
        columns = dict(zip(Row._fields, map(list, zip(*self.rows, strict=True)), strict=True))
        return nw.from_dict(columns, backend=backend).to_native()

    def _sections(self) -> list[tuple[str, list[list[str]]]]:
        sections: dict[str, list[list[str]]] = {}
        for row in self.rows:
            numbers = [f"{value:.4g}" for value in (row.estimate, row.sd, row.lower, row.upper)]
            sections.setdefault(row.section, []).append([row.term, *numbers])
        return list(sections.items())

    def _header(self) -> list[str]:
        return ["", "estimate", "sd", f"{(1 - self.level) * 50:g}%", f"{(1 + self.level) * 50:g}%"]

    def __repr__(self) -> str:
        width = max(len(row.term) for row in self.rows)
        line = lambda cells: f"  {cells[0]:<{width}}" + "".join(f"{c:>12}" for c in cells[1:])
        blocks = [
            "\n".join([title, *map(line, [self._header(), *rows])])
            for title, rows in self._sections()
        ]
        return "\n\n".join([*blocks, "\n".join(self.notes)])

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str = "td") -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(
            line([title, *self._header()[1:]], "th") + "".join(map(line, rows))
            for title, rows in self._sections()
        )
        return f"<table>{body}</table><p>{html.escape(' '.join(self.notes))}</p>"
