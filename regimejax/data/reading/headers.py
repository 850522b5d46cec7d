"""Finding the row of column names among the rows above a table's data."""

import re
from itertools import pairwise, takewhile

from regimejax.data.calendar.numeric import COMPACT, DOTTED, unit_of_counts
from regimejax.data.reading.cells import DECIMAL_NUMBER, VALUES, Kind, parse_number
from regimejax.data.reading.grid import WORKBOOK, Row, Sheet
from regimejax.data.reading.names import is_date_name
from regimejax.data.reading.roles import Role

_UNIT = re.compile(
    r"[(\[].*[)\]]|\W+|(in )?(%|percent|per cent|pct|bps?|usd|eur|gbp|jpy|index|units?|"
    r"thousands|millions|billions)( p\.a\.| of .*)?",
    re.IGNORECASE,
)
_CODE = re.compile(r"(?=.*\d)\S*[A-Z]\S*|[A-Z_.]{4,}")

Gap = list[tuple[Row, Role]]


def touching(gap: Gap) -> list[Row]:
    """The rows of text that `gap` begins with."""
    return [row for row, _ in takewhile(lambda pair: pair[1] is Role.TEXT, gap)]


class HeaderSearch:
    """The search for the names of the columns that the data rows `below` fill."""

    def __init__(self, sheet: Sheet, below: list[Row], columns: list[int]) -> None:
        self.sheet, self.below, self.kinds = sheet, below, sheet.kinds
        self.columns = [position for position in columns if any(row.cell(position) for row in below)]
        lead = below[0].cell(self.columns[0])
        # A first column of dates or row numbers often has no name.
        self.keyed = len(self.columns) > 1 and (lead.isdigit() or self.kinds[lead] is Kind.DATE)
        is_date = self.kinds[lead] is Kind.DATE or COMPACT.fullmatch(lead) or DOTTED.fullmatch(lead)
        self.dated = len(self.columns) > 1 and bool(is_date or unit_of_counts([lead]))

    def is_labelled(self, row: Row) -> bool:
        """Whether words, and nothing like a damaged date, stand where the data have their dates."""
        label = row.cell(self.columns[0])
        is_worded = sum(map(str.isalpha, label)) > sum(map(str.isdigit, label))
        return self.dated and is_worded and self.kinds[label] is Kind.TEXT

    def is_note(self, gap: Gap, at: int) -> bool:
        """Whether a row of values above the data holds codes or dates. A last one that is like the data is damaged."""
        row, role = gap[at]
        values = [cell for position in self.columns[1:] if self.kinds[cell := row.cell(position)] in VALUES]
        if role is not Role.PARTIAL or not self.dated or not values:
            return False
        if all(self.kinds[cell] is Kind.DATE for cell in values):
            return self.is_labelled(row) or not row.cell(self.columns[0])
        below = (each.cell(position) for each in self.below for position in self.columns[1:])
        is_unlike = (at > 0 and gap[at - 1][1] is Role.PARTIAL) or any(map(DECIMAL_NUMBER.search, below))
        is_unlike = is_unlike and not any(map(DECIMAL_NUMBER.search, values))
        return self.is_labelled(row) and (at < len(gap) - 1 or is_unlike)

    def find(self, gap: Gap, first: bool) -> tuple[int, Row] | None:
        """The position in `gap` of the header, and its names lined up with the data."""
        end = len(gap)
        while end and gap[end - 1][1] in (Role.BLANK, Role.PARTIAL, Role.SUMMARY):
            end -= 1
            if gap[end][1] is not Role.BLANK and self._has_numbers_for_names(gap, end, first):
                return end, gap[end][0]
        start = end
        while start and gap[start - 1][1] is not Role.BLANK:
            start -= 1
        adjacent = all(role is not Role.BLANK for _, role in gap[end:])
        rows = {at: self._names(*gap[at]) for at in reversed(range(start, end))}
        rows = {at: row for at, row in rows.items() if row.filled}
        fitting = [at for at, row in rows.items() if self._fits(row)]
        if not adjacent:
            # After an empty line, a sentence is a preamble whatever number of commas it has.
            fitting = [at for at in fitting if not self._is_prose(rows[at])]
        for at in fitting:
            if at == fitting[-1] or not self._describes(rows[at], rows.get(at - 1)):
                at = self._above_notes(gap, start, at) if self.is_labelled(rows[at]) else at
                return at, self._names(*gap[at])
        if first and adjacent:
            # Names that do not match the data are reported later, rather than taken for a title.
            for at, row in rows.items():
                if gap[at][1] is Role.TEXT and len(row.filled) > 1 and not self._is_prose(row):
                    return at, row
                break
        return None

    def _above_notes(self, gap: Gap, start: int, at: int) -> int:
        """The row of names, if the one `at` is only one more note, such as "Unit, Index"."""
        among_notes = any(self.is_note(gap, below) for below in range(at, len(gap)))
        are_codes = all(_CODE.fullmatch(gap[at][0].cell(position)) for position in self.columns[1:])
        if self._titled(gap[at][0]) or (are_codes and not among_notes):
            return at
        higher = [up for up in range(0 if among_notes else start, at) if gap[up][1] is Role.TEXT and self._fits(gap[up][0])]
        labels = {up: gap[up][0].cell(self.columns[0]) for up in higher}
        titled = [up for up in reversed(higher) if is_date_name(labels[up], qualified=False)]
        unlabelled = [up for up in higher if not labels[up] and sum(self.is_labelled(r) for r, _ in gap[up:]) > 2]
        return [*titled, *unlabelled, *(up for up in higher if among_notes and up >= start), at][0]

    def is_damaged_data(self, row: Row) -> bool:
        """Whether a row of text has a decimal number, as in "about 1.5", in each column of values."""
        return all(DECIMAL_NUMBER.search(row.cell(position)) for position in self.columns[self.keyed :])

    def _names(self, row: Row, role: Role) -> Row:
        """The cells of `row` as they would be if it were the header."""
        cells = row.cells
        if role is Role.COMMENT:
            if cells[0].startswith("`") or ":" in cells[0]:
                return Row(row.line, [])
            cells = [cells[0].lstrip("# "), *cells[1:]]
        elif role is not Role.TEXT:
            return Row(row.line, [])
        # R and French's text files leave out the cell above the first column. With commas, one
        # cell too few more likely means that a decimal comma has split the data.
        lacks_one = len(cells) == max(below.width for below in self.below) - 1
        if lacks_one and self.keyed and self.sheet.separator not in (",", WORKBOOK):
            cells = cells if is_date_name(cells[0]) else ["", *cells]
        return Row(row.line, cells)

    def _fits(self, row: Row) -> bool:
        return all(row.cell(position) for position in self.columns[self.keyed :])

    def _is_prose(self, row: Row) -> bool:
        words = sum(len(cell.split()) for cell in row.cells)
        too_wide = self.sheet.separator != WORKBOOK and row.width > len(self.below[0].cells)
        return too_wide or (words > 6 and row.filled[-1].endswith("."))

    def _describes(self, row: Row, above: Row | None) -> bool:
        """Whether `row` holds units, or one ticker many times, under the real names."""
        cells = [row.cell(position) for position in self.columns[self.keyed :]]
        if self._titled(row) and not (above and self._titled(above)):
            return False
        if all(_UNIT.fullmatch(cell) for cell in cells):
            return True
        if row.cells[0] == "Ticker" if len(cells) == 1 else len(set(cells)) == 1:
            return True
        if above is None or not self._fits(above):
            return False
        return self.is_damaged_data(row) or (self._titled(above) and not self._titled(row))

    def _titled(self, row: Row) -> bool:
        return any(map(is_date_name, row.filled))

    def _has_numbers_for_names(self, gap: Gap, at: int, first: bool) -> bool:
        """Whether a row such as "date,1,5,10" names maturities or deciles, rather than lacking its date."""
        row = gap[at][0]
        label = row.cell(self.columns[0])
        if not self.keyed or not self._fits(row) or any(map(str.isdigit, label)):
            return False
        above = [other for other, role in gap[:at] if role is Role.TEXT]
        has_dates = self.kinds[row.filled[-1]] is Kind.DATE
        if is_date_name(label) and not (has_dates and any(map(self._fits, above))):
            return True
        if self.is_note(gap, at) and any(map(self._fits, touching(gap[:at][::-1]))):
            return False
        if gap[at][1] is Role.SUMMARY or any(role is Role.PARTIAL for _, role in gap[:at]):
            return False
        if self._fits(above[-1]) if above else not first:
            return False
        cells = [cell for cell in row.cells if self.kinds[cell] in VALUES]
        numbers = [parse_number(cell, ".") or 0.0 for cell in cells]
        rising = all(0 <= low < high for low, high in pairwise(numbers))
        return bool(cells) and rising and (len(cells) > 3 or all(map(str.isdigit, cells)))
