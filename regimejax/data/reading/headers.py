"""Finding the row of column names among the rows above a table's data."""

import re
from itertools import pairwise, takewhile

from regimejax.data.calendar.guessing import may_be_dates
from regimejax.data.calendar.numeric import SERIAL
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
    """The search in `gap` for the names of the columns that the data rows `below` it fill."""

    def __init__(self, sheet: Sheet, gap: Gap, below: list[Row], columns: list[int]) -> None:
        self.sheet, self.below, self.kinds = sheet, below, sheet.kinds
        lead = below[0].cell(columns[0]) if len(columns) > 1 else ""
        self.dated = self.kinds[lead] is Kind.DATE or (may_be_dates([lead]) and not SERIAL.fullmatch(lead))
        filled = [position for position in columns if any(row.cell(position) for row in below)]
        self.columns = columns if self.dated and len(filled) == 1 else filled
        # A first column of dates or row numbers often has no name.
        self.keyed = len(self.columns) > 1 and (lead.isdigit() or self.kinds[lead] is Kind.DATE)
        self.gap = [(row, Role.NOTE if self._is_note(gap, at) else role) for at, (row, role) in enumerate(gap)]

    def label(self, row: Row) -> str:
        return row.cell(self.columns[0])

    def _cells(self, row: Row) -> list[str]:
        return [row.cell(position) for position in self.columns[self.keyed :]]

    def _is_labelled(self, row: Row) -> bool:
        """Whether words, and nothing like a damaged date, stand where the data have their dates."""
        is_worded = sum(map(str.isalpha, self.label(row))) > sum(map(str.isdigit, self.label(row)))
        return self.dated and is_worded and self.kinds[self.label(row)] is Kind.TEXT

    def _is_note(self, gap: Gap, at: int) -> bool:
        """A last row that is like the data is more likely damaged data."""
        row, role = gap[at]
        values = [cell for position in self.columns[1:] if self.kinds[cell := row.cell(position)] in VALUES]
        if role is not Role.PARTIAL or not self.dated or not values:
            return False
        if all(self.kinds[cell] is Kind.DATE for cell in values):
            return self._is_labelled(row) or not self.label(row)
        below, longest = [cell for each in self.below for cell in self._cells(each) if cell], max(map(len, values))
        is_unlike = any(map(DECIMAL_NUMBER.search, below)) or all(len(cell) > longest + 1 for cell in below)
        are_codes = (is_unlike or (at and gap[at - 1][1] is role)) and not any(map(DECIMAL_NUMBER.search, values))
        return self._is_labelled(row) and bool(at < len(gap) - 1 or are_codes)

    def find(self, first: bool) -> tuple[int, Row] | None:
        """The position of the header in the gap, and its names lined up with the data."""
        gap, end = self.gap, len(self.gap)
        while end and gap[end - 1][1] not in (Role.TEXT, Role.COMMENT):
            end -= 1
            if self._has_numbers_for_names(end, first):
                return end, gap[end][0]
        start = max((at + 1 for at in range(end) if gap[at][1] is Role.BLANK), default=0)
        adjacent = all(role is not Role.BLANK for _, role in gap[end:])
        rows = {at: row for at in reversed(range(start, end)) if (row := self._names(*gap[at])).filled}
        # After an empty line, a sentence is a preamble whatever number of commas it has.
        fitting = [at for at, row in rows.items() if self._fits(row) and (adjacent or not self._is_prose(row))]
        for at in fitting:
            if at == fitting[-1] or not self._describes(rows[at], rows.get(at - 1)):
                at = self._above_notes(start, at) if self.dated else at
                return at, self._names(*gap[at])
        # Names that do not match the data are reported later, rather than taken for a title.
        if first and adjacent and rows and gap[at := max(rows)][1] is Role.TEXT and len(rows[at].filled) > 1:
            return None if self._is_prose(rows[at]) else (at, rows[at])
        return None

    def _above_notes(self, start: int, at: int) -> int:
        """The row of names, if the one `at` is only one more note, such as "Unit, Index"."""
        rows, roles = zip(*self.gap, strict=True)
        is_inside = at + 1 < len(rows) and self._is_labelled(rows[-1]) and not any(self._cells(rows[-1]))
        among_notes = Role.NOTE in roles[start if is_inside else at :]
        may_be_note = self._is_labelled(rows[at]) and not all(map(_CODE.fullmatch, self._cells(rows[at])))
        if self._titled(rows[at]) or not (among_notes or may_be_note):
            return at
        earlier = range(0 if among_notes else start, at)[-100:]
        higher = [up for up in earlier if roles[up] is Role.TEXT and self._fits(rows[up])]
        titled = [up for up in reversed(higher) if is_date_name(self.label(rows[up]), qualified=False)]
        notes = [up for up in higher if among_notes and up >= start and self._is_labelled(rows[at])]
        over_labels = [up for up in higher if up in notes or sum(map(self._is_labelled, rows[up:])) > 2]
        return [*titled, *(up for up in over_labels if not self.label(rows[up])), *notes, at][0]

    def is_damaged_data(self, row: Row) -> bool:
        """Whether a row of text has a decimal number, as in "about 1.5", in each column of values."""
        return all(map(DECIMAL_NUMBER.search, self._cells(row)))

    def is_data(self, row: Row, role: Role) -> bool:
        """Whether a row between the header and the first whole data row belongs to the data."""
        if role is Role.TEXT:
            return self.is_damaged_data(row) and not self._is_labelled(row)
        return role is Role.PARTIAL or (role is Role.BLANK and bool(row.cells))

    def _names(self, row: Row, role: Role) -> Row:
        """The cells of `row` as they would be if it were the header."""
        cells = row.cells if role is Role.TEXT else []
        if role is Role.COMMENT and not row.cells[0].startswith("`") and ":" not in row.cells[0]:
            cells = [row.cells[0].lstrip("# "), *row.cells[1:]]
        # R and French's text files leave out the cell above the first column. With commas, one
        # cell too few more likely means that a decimal comma has split the data.
        lacks_one = self.keyed and len(cells) == max(below.width for below in self.below) - 1 > 0
        if lacks_one and self.sheet.separator not in (",", WORKBOOK) and not is_date_name(cells[0]):
            cells = ["", *cells]
        return Row(row.line, cells)

    def _fits(self, row: Row) -> bool:
        return all(self._cells(row))

    def _is_prose(self, row: Row) -> bool:
        words = sum(len(cell.split()) for cell in row.cells)
        too_wide = self.sheet.separator != WORKBOOK and row.width > len(self.below[0].cells)
        return too_wide or (words > 6 and row.filled[-1].endswith("."))

    def _describes(self, row: Row, above: Row | None) -> bool:
        """Whether `row` holds units, or one ticker many times, under the real names."""
        cells, is_under_title = self._cells(row), above is not None and self._titled(above)
        if self._titled(row) and not is_under_title:
            return False
        is_ticker = row.cells[0] == "Ticker" if len(cells) == 1 else len(set(cells)) == 1
        is_remark = self.is_damaged_data(row) or (is_under_title and not self._titled(row))
        return all(map(_UNIT.fullmatch, cells)) or is_ticker or (is_remark and above is not None and self._fits(above))

    def _titled(self, row: Row) -> bool:
        return any(map(is_date_name, row.filled))

    def _has_numbers_for_names(self, at: int, first: bool) -> bool:
        """Whether a row such as "date,1,5,10" names maturities or deciles, rather than lacking its date."""
        (row, role), earlier = self.gap[at], self.gap[max(at - 200, 0) : at]
        if not self.keyed or not self._fits(row) or any(map(str.isdigit, self.label(row))):
            return False
        fits_above = [self._fits(other) for other, kind in earlier if kind is Role.TEXT]
        if is_date_name(self.label(row)) and not (self.kinds[row.filled[-1]] is Kind.DATE and any(fits_above)):
            return True
        is_under_names = role is Role.NOTE and any(map(self._fits, touching(earlier[::-1])))
        if is_under_names or role is Role.SUMMARY or any(kind in (Role.PARTIAL, Role.NOTE) for _, kind in earlier):
            return False
        cells = [cell for cell in row.cells if self.kinds[cell] in VALUES]
        rising = all(0 <= low < high for low, high in pairwise(parse_number(cell, ".") or 0.0 for cell in cells))
        are_numbers = bool(cells) and rising and (len(cells) > 3 or all(map(str.isdigit, cells)))
        return are_numbers and (not fits_above[-1] if fits_above else first)
