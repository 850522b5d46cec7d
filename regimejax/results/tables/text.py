"""Summaries as text, and the way from them to every other form."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from regimejax.parts.checks import one_of
from regimejax.results.tables import latex, of_fits, of_frames, web
from regimejax.results.tables.cells import Journal
from regimejax.results.tables.options import Options

_WIDTH = 100

Style: TypeAlias = Literal["plain", "journal"]


class Block(NamedTuple):
    """A table of text. Its first column holds labels."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    frame: of_frames.Frame | None = None
    """The numbers behind it. A journal table leaves out a block that has none."""

    def render(self, style: str) -> str:
        from tabulate import tabulate  # a fit that is never printed does not pay for the import

        align = ["left"] + ["right" if self.headers else "left"] * (len(self.rows[0]) - 1)
        style = "plain" if style == "simple" and not self.headers else style
        return str(tabulate(self.rows, self.headers, tablefmt=style, colalign=align, disable_numparse=True))

    def in_markdown(self) -> str:
        head, *rows = ([*map(web.in_markdown, row)] for row in (self.headers or [""] * len(self.rows[0]), *self.rows))
        return web.pipe_table(head, rows, bool(self.headers))

    @classmethod
    def of(cls, frame: pd.DataFrame, of_parameters: bool = False) -> "Block":
        rows = [
            [str(label), *map(number, values)]
            for label, values in zip(frame.index, frame.to_numpy(dtype=object), strict=True)
        ]
        headers = [str(frame.index.name or ""), *map(str, frame.columns)]
        return cls(headers, rows, of_frames.Frame(frame, of_parameters))


def number(value: Any) -> str:
    """Four decimals, or an exponent for very large and very small numbers."""
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "-"
    return f"{value + 0.0:.4f}" if value == 0 or 0.001 <= abs(value) < 1e6 else f"{value:.2e}"


class Summary(str):
    """Text that reads well in a terminal, that a notebook shows as tables, and that exports for a paper."""

    def __new__(cls, title: str, blocks: Sequence[Block] = (), warnings: Sequence[str] = (), *_: Any) -> Self:
        notes = [textwrap.fill(f"Warning: {text}.", _WIDTH, subsequent_indent="  ") for text in warnings]
        parts = [title, *(block.render("simple") for block in blocks if block.rows), "\n".join(notes)]
        return super().__new__(cls, "\n\n".join(filter(None, parts)))

    def __init__(
        self,
        title: str,
        blocks: Sequence[Block] = (),
        warnings: Sequence[str] = (),
        fits: Mapping[str, of_fits.Column] | None = None,
    ) -> None:
        self._title, self._blocks, self._warnings = title, [block for block in blocks if block.rows], warnings
        self._fits = fits

    def __repr__(self) -> str:
        return str(self)

    def _journal(self, style: Style, options: Mapping[str, Any]) -> Journal | None:
        """None for the plain style."""
        if one_of(style, "style", "plain", "journal") == "plain":
            if options:
                raise ValueError(f"{next(iter(options))} is an option of journal tables; add style='journal'")
            return None
        if self._fits is not None:
            return of_fits.journal(self._fits, Options.of(options))
        if given := {"regimes", "statistics"} & set(options):
            raise ValueError(f"only a table of fits has the option {given.pop()}; choose this one's rows with `rows`")
        frames = [block.frame for block in self._blocks if block.frame is not None]
        return of_frames.journal(frames, self._warnings, Options.of(options))

    def to_latex(self, style: Style = "plain", **options: Any) -> str:
        """The tables in LaTeX, with all names escaped.

        Args:
            style: "plain" gives what is printed, and needs the booktabs package. "journal" gives symbols, standard
                errors beneath the estimates, aligned decimals and notes. It needs booktabs and dcolumn, and longtable
                if it is longer than a page. Only this style takes the options below.
            **options: Any of these.

                - `digits`: the number of decimals, 3 by default. Very small and very large numbers get an exponent.
                - `stars`: True marks significance at 10%, 5% and 1%, and a list gives other sizes.
                - `rows`: the rows to show, in order, by a parameter's name or an entry's label.
                - `rename`: a dict of new texts for rows, regressors, regimes, fits and columns.
                - `regimes`: "columns" or "panels". The default is columns, unless there would be over six.
                - `statistics`: the rows beneath the estimates, among "durations", "shares", "loglikelihood", "aic",
                  "bic", "nparams" and "nobs".
                - `caption`, `label`, `notes`: the table's title, its name for references, and texts to go beneath it.
                - `escape`: False passes the texts of `rename`, `caption` and `notes` on as they are, so that they may
                  hold mathematics. Names that came from the data are always escaped.
        """
        if table := self._journal(style, options):
            return latex.written(table)
        notes = [Block((), [[line] for text in self._warnings for line in textwrap.wrap(f"Warning: {text}.", 80)])]
        tables = "\n\n".join(block.render("latex_booktabs") for block in (*self._blocks, *notes) if block.rows)
        # After a line break LaTeX would read a leading bracket or star as an option, and it draws | as a dash.
        return tables.replace("\n [", "\n {}[").replace("\n *", "\n {}*").replace("|", r"\textbar{}")

    def to_html(self, style: Style = "plain", **options: Any) -> str:
        """The tables in HTML, with all names escaped. The arguments are those of `to_latex`."""
        if table := self._journal(style, options):
            return web.as_html(table)
        notes = [f"<p><b>Warning:</b> {html.escape(text)}.</p>" for text in self._warnings]
        tables = [block.render("html") for block in self._blocks]
        title = f"<p><b>{html.escape(self._title)}</b></p>" if self._title else ""
        return "\n".join([title, *tables, *notes])

    def to_markdown(self, style: Style = "plain", **options: Any) -> str:
        """The tables in Markdown, with all names escaped. The arguments are those of `to_latex`."""
        if table := self._journal(style, options):
            return web.as_markdown(table)
        title = [f"<b>{web.in_markdown(self._title)}</b>"] if self._title else []
        notes = [f"**Warning:** {web.in_markdown(text)}." for text in self._warnings]
        return "\n\n".join([*title, *(block.in_markdown() for block in self._blocks), *notes]) + "\n"

    def _repr_html_(self) -> str:
        return self.to_html()


class SideBySide(Summary):
    """What `table` returns."""

    def __init__(
        self,
        title: str,
        blocks: Sequence[Block],
        warnings: Sequence[str],
        fits: Mapping[str, of_fits.Column] | None,
        frame: pd.DataFrame,
    ) -> None:
        super().__init__(title, blocks, warnings, fits)
        self._frame = frame

    def to_frame(self) -> pd.DataFrame:
        """The numbers. For fits, the columns are (fit, "estimate" or "std_error")."""
        return self._frame.copy()
