"""Summaries that fit 80 columns as text, and whose cells stay text in HTML and LaTeX."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .._numerics.types import Array

WIDTH = 79
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}"},  # after a line break these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def number(value: float, decimals: int = 4, width: int = 9) -> str:
    """Fixed point where that is short and shows two digits, else scientific."""
    text = f"{value:.{decimals}f}"
    if (
        not np.isfinite(value)
        or value == 0
        or (len(text) <= width and abs(value) >= 10.0 ** (1 - decimals))
    ):
        return text
    shorter = f"{value:.1f}"
    return shorter if abs(value) >= 1 and len(shorter) <= width else f"{value:.2e}"


@dataclass(frozen=True)
class Grid:
    """Rows of text whose first cell is a label. Without ``header`` they are label-value pairs."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    caption: str = ""

    def text(self) -> list[str]:
        lines = textwrap.wrap(self.caption, WIDTH)
        if self.header is None:
            return lines + [line for row in self.rows for line in _pairs(row)]
        table = [self.header, *self.rows]
        widths = [max(len(row[i]) for row in table) + 2 for i in range(1, len(self.header))]
        # Columns that do not fit continue in a further block.
        blocks: list[list[int]] = [[]]
        for i, width in enumerate(widths):
            if blocks[-1] and sum(widths[j] for j in blocks[-1]) + width > WIDTH - 12:
                blocks.append([])
            blocks[-1].append(i)
        for block in blocks:
            room = WIDTH - sum(widths[i] for i in block)
            for k, row in enumerate(table):
                label = row[0]
                if len(label) > room:
                    lines.extend(textwrap.wrap(label, WIDTH))
                    label = ""
                lines.append(
                    label.ljust(room) + "".join(row[i + 1].rjust(widths[i]) for i in block)
                )
                if k == 0:
                    lines.append("-" * WIDTH)
            if block is not blocks[-1]:
                lines.append("")
        return lines

    def html(self) -> str:
        def line(row: Sequence[str], is_label: Any) -> str:
            tags = ["th" if is_label(i) else "td" for i in range(len(row))]
            cells = (f"<{tag}>{_escape_html(cell)}</{tag}>" for tag, cell in zip(tags, row))
            return f"<tr>{''.join(cells)}</tr>"

        lines = [f"<caption>{_escape_html(self.caption)}</caption>"] if self.caption else []
        if self.header is not None:
            lines.append(line(self.header, lambda i: True))
        lines += [
            line(row, lambda i: i == 0 or (self.header is None and i == 2)) for row in self.rows
        ]
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def latex(self) -> str:
        def line(row: Sequence[str]) -> str:
            return " & ".join(map(_escape_latex, row)) + r" \\"

        layout = "lrlr" if self.header is None else "l" + "r" * (len(self.header) - 1)
        head = [] if self.header is None else [line(self.header), r"\hline"]
        body = [rf"\begin{{tabular}}{{{layout}}}", r"\hline", *head, *map(line, self.rows)]
        return "\n".join([_escape_latex(self.caption), "", *body, r"\hline", r"\end{tabular}", ""])


def _pairs(row: Sequence[str]) -> list[str]:
    """Two label-value pairs side by side, or one under the other if they are long."""
    pairs = [(row[i], row[i + 1]) for i in range(0, len(row), 2)]
    widths = (45, WIDTH - 48)
    if all(len(label) + len(value) < width for (label, value), width in zip(pairs, widths)):
        cells = [
            label + value.rjust(width - len(label)) for (label, value), width in zip(pairs, widths)
        ]
        return ["   ".join(cells).rstrip()]
    return [
        line
        for pair in pairs
        for line in textwrap.wrap(" ".join(pair), WIDTH, subsequent_indent="  ")
    ]


def _escape_html(text: str) -> str:
    # In a span of its own, a dollar sign does not start mathematics in a notebook.
    return html.escape(text).replace("$", "<span>$</span>")


def _escape_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


class Report(Summary):
    """A statsmodels ``Summary``. Its ``tables`` are the source of every rendering."""

    def __init__(self, title: str, grids: Sequence[Grid], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.title, self.extra_txt = title, "\n".join(notes) or None
        for grid in (x for x in grids if x.rows):
            rows = [list(row) for row in grid.rows]
            if grid.header is None:
                self.tables.append(SimpleTable(rows, title=grid.caption or None))
            else:
                cells, stubs = [row[1:] for row in rows], [row[0] for row in rows]
                self.tables.append(
                    SimpleTable(cells, list(grid.header[1:]), stubs, grid.caption or None)
                )

    def _grids(self) -> list[Grid]:
        grids = []
        for table in self.tables:
            rows = [[str(cell) for cell in row] for row in table.data]
            header = rows.pop(0) if table[0].datatype == "header" else None
            grids.append(Grid(rows, header, table.title or ""))
        return grids

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines under the notes that are there."""
        self.extra_txt = "\n".join([*self._notes(), *etext])

    def as_text(self) -> str:
        """The summary as text of at most 80 columns."""
        lines = [line.center(WIDTH).rstrip() for line in textwrap.wrap(self.title, WIDTH)]
        for grid in self._grids():
            lines += ["=" * WIDTH, *grid.text()]
        lines.append("=" * WIDTH)
        for note in self._notes():
            lines += textwrap.wrap(note, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary as HTML tables."""
        title = f"<p><strong>{_escape_html(self.title)}</strong></p>"
        notes = [f"<p>{_escape_html(note)}</p>" for note in self._notes()]
        return "\n".join([title, *(grid.html() for grid in self._grids()), *notes])

    def as_latex(self) -> str:
        """The summary as LaTeX tables."""
        title = rf"\textbf{{{_escape_latex(self.title)}}}"
        tables = [
            r"\begin{center}",
            title,
            "",
            *(grid.latex() for grid in self._grids()),
            r"\end{center}",
        ]
        return "\n\n".join(["\n".join(tables), *map(_escape_latex, self._notes())])

    def __repr__(self) -> str:
        return self.as_text()


def estimates_grid(
    names: Sequence[str], first: str, columns: Array, use_t: bool, alpha: float
) -> Grid:
    """Estimates with errors, tests and intervals, as six ``columns``."""
    letter = "t" if use_t else "z"
    header = [
        "",
        first,
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    rows = [
        [
            name,
            number(value),
            number(error),
            number(z, 3, 7) if abs(z) >= 1 else f"{z:.3f}",
            f"{p:.3f}",
            number(low, 3),
            number(high, 3),
        ]
        for name, (value, error, z, p, low, high) in zip(names, columns)
    ]
    return Grid(rows, header)
