"""A journal table in LaTeX."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from regimejax.results.tables.cells import Cell, Grid, Journal, Markup, Number, Phrase, Row, Symbol, placed

_MOST_ROWS_ON_A_PAGE = 40
_MOST_WIDE_COLUMNS = 5

# ruff: noqa: RUF001
_ESCAPES = {each: "\\" + each for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_SIGNS = {
    "∞": r"\infty",
    "≤": r"\le",
    "≥": r"\ge",
    "≠": r"\ne",
    "≈": r"\approx",
    "−": "-",
    "ϱ": r"\varrho",
    "√": r"\surd",
}
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def _in_mathematics(character: str) -> str | None:
    """The command for a letter or sign that pdfLaTeX cannot read as text."""
    if character in _SIGNS or character in _LIKE_LATIN:
        return (_SIGNS | _LIKE_LATIN)[character]
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        return "\\" + (name if greek[1] == "SMALL" else name.capitalize()) if "Α" <= character <= "ω" else None
    return None


def escaped(text: str) -> str:
    if isinstance(text, Markup):
        return text
    pieces = []
    for character in unicodedata.normalize("NFC", text):
        if command := _in_mathematics(character):
            pieces.append(f"${command}$")
        elif unicodedata.category(character)[0] in "CZ":
            pieces.append(" ")
        else:
            pieces.append(_ESCAPES.get(character, character))
    return re.sub("([-,'])(?=\\1)", r"\1{}", "".join(pieces))  # TeX would join such a pair into one sign


def _symbol(symbol: Symbol) -> str:
    letter = "".join(_in_mathematics(each) or each for each in symbol.letter)
    if not symbol.subscripts:
        return f"${letter}$"
    if all(re.fullmatch(r"i{1,2}|[0-9, ]+", each) and not isinstance(each, Markup) for each in symbol.subscripts):
        return f"${letter}_{{{','.join(symbol.subscripts)}}}$"
    return rf"${letter}$\textsubscript{{{', '.join(map(escaped, symbol.subscripts))}}}"


def _phrase(phrase: Phrase) -> str:
    return "".join(_symbol(piece) if isinstance(piece, Symbol) else escaped(piece) for piece in phrase)


def _number(number: Number) -> str:
    """In mathematics, which a decimal column is."""
    text = number.whole.replace(",", "{,}") + (f".{number.fraction}" if number.fraction else "")
    if number.exponent is not None:
        text += rf"{{\times}}10^{{{number.exponent}}}"
    if number.in_parentheses:
        text = f"({text})"
    return text + (f"{{}}^{{{'*' * number.stars}}}" if number.stars else "")


def _decimal_column(numbers: Sequence[Number]) -> str:
    """Its widths are in digits. A minus is wider than one, and a star or a parenthesis narrower."""
    before = max((len(each.whole) + each.in_parentheses + ("-" in each.whole) for each in numbers), default=1)
    tails = (
        len(each.fraction) + max(each.stars, each.in_parentheses) + 6 * (each.exponent is not None) for each in numbers
    )
    return f"D{{.}}{{.}}{{{before}.{max(tails, default=0)}}}"


def _cell(cell: Cell, is_stacked: bool = False) -> str:
    if isinstance(cell.content, Number):
        text = _number(cell.content)
        return text if cell.span == 1 else rf"\multicolumn{{{cell.span}}}{{c}}{{${text}$}}"
    if not cell.content and cell.span == 1:
        return ""
    text = _phrase(cell.content)
    if is_stacked and " " in text and not any(isinstance(piece, Markup) for piece in cell.content):
        middle = min(re.finditer(" ", text), key=lambda gap: abs(gap.start() - len(text) / 2)).start()
        text = rf"\shortstack{{{text[:middle]}\\{text[middle + 1 :]}}}"
    return rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}"


def _row(row: Row, end: str = r"\\", is_stacked: bool = False) -> str:
    return " & ".join([_phrase(row.label), *(_cell(cell, is_stacked) for cell in row.cells)]) + f" {end}"


def _head(grid: Grid) -> Iterator[str]:
    yield r"\toprule"
    for n, row in enumerate(grid.heads, 1):
        yield _row(row, is_stacked=grid.width > _MOST_WIDE_COLUMNS and n == len(grid.heads))
        rules = (rf"\cmidrule(lr){{{first + 2}-{first + cell.span + 1}}}" for first, cell in placed(row))
        yield " ".join(rules) if n < len(grid.heads) else r"\midrule"


def _body(grid: Grid, may_break: bool) -> Iterator[str]:
    """A page never breaks after a panel's title, or between an estimate and its standard error."""
    held = r"\\*" if may_break else r"\\"
    for n, panel in enumerate(grid.panels):
        if n:
            yield r"\addlinespace" if panel.title else r"\midrule"
        if panel.title:
            yield rf"\multicolumn{{{grid.width + 1}}}{{@{{}}l}}{{\textit{{{_phrase(panel.title)}}}}} {held}"
        for row, following in zip(panel.rows, [*panel.rows[1:], None], strict=True):
            yield _row(row, held if following is not None and not following.label else r"\\")
    yield r"\bottomrule"


def _columns(grid: Grid) -> str:
    return rf"@{{\extracolsep{{\fill}}}}l {' '.join(map(_decimal_column, grid.numbers()))}@{{}}"


def written(table: Journal) -> str:
    """A float as wide as the text, or a `longtable` if it would not fit on a page."""
    is_long = sum(len(grid.rows) + len(grid.panels) + 1 for grid in table.grids) > _MOST_ROWS_ON_A_PAGE
    is_wide = max((grid.width for grid in table.grids), default=0) > _MOST_WIDE_COLUMNS
    caption = [] if table.caption is None and table.label is None else [rf"\caption{{{escaped(table.caption or '')}}}"]
    caption += [] if table.label is None else [rf"\label{{{table.label}}}"]
    lines = [rf"% Needs \usepackage{{booktabs,dcolumn{',longtable' * is_long}}}"]
    lines += (
        [r"\begingroup", r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}"]
        if is_long
        else [r"\begin{table}[htbp]", *caption]
    )
    lines += [r"\footnotesize\setlength{\tabcolsep}{2pt}"] * is_wide
    for n, grid in enumerate(table.grids):
        if is_long:
            # Every longtable takes a number, whether or not it has a caption.
            title = ["".join(caption) + r" \\"] if caption and not n else []
            lines += [rf"\begin{{longtable}}{{{_columns(grid)}}}", *title, *_head(grid), r"\endfirsthead", *_head(grid)]
            lines += [
                r"\endhead",
                *_body(grid, True),
                r"\end{longtable}",
                *([] if title else [r"\addtocounter{table}{-1}"]),
            ]
        else:
            lines += [r"\par\medskip", rf"\begin{{tabular*}}{{\linewidth}}{{{_columns(grid)}}}", *_head(grid)]
            lines += [*_body(grid, False), r"\end{tabular*}"]
    if table.notes:
        lines.append(
            rf"\par\smallskip{{\footnotesize\noindent\textit{{Notes:}} {' '.join(map(_phrase, table.notes))}\par}}"
        )
    return "\n".join([*lines, r"\endgroup" if is_long else r"\end{table}"]) + "\n"
