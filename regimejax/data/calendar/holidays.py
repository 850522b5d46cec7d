"""The days on which a market closes: those that a sample shows, and those that most markets keep."""

import collections
from datetime import date

import numpy as np
from dateutil.easter import easter
from jaxtyping import Shaped

Days = Shaped[np.ndarray, " days"]
"""Of type datetime64[D]."""

_YEARS = 3  # the closures in a row that make a rule


def _rules(day: date) -> list[tuple]:
    """Each way in which a holiday could recur on this day."""
    rules: list[tuple] = [("date", day.month, day.day)]
    if -3 <= (since := (day - easter(day.year)).days) <= 60:
        rules.append(("Easter", since))
    # At the turn of the year, dates that are kept on a later Monday would look like a rule for Mondays.
    if (1, 8) <= (day.month, day.day) <= (12, 20):
        rules.append(("weekday", day.month, day.weekday(), (day.day - 1) // 7))
        if date.fromordinal(day.toordinal() + 7).month != day.month:
            rules.append(("last weekday", day.month, day.weekday()))
    return rules


class Recurring:
    """The holidays that a sample has kept for its last three years, by their date, their weekday or Easter."""

    def __init__(self, working: Days, present: Days) -> None:
        closed, self._kept = ~np.isin(working, present), set[tuple]()
        if closed.sum() >= _YEARS:
            history = collections.defaultdict(list)
            for day, was_closed in zip(working.tolist(), closed.tolist(), strict=True):
                for rule in _rules(day):
                    history[rule].append(was_closed)
            self._kept = {rule for rule, past in history.items() if sum(past[-_YEARS:]) == _YEARS}

    def __contains__(self, day: date) -> bool:
        return bool(self._kept) and not self._kept.isdisjoint(_rules(day))


def is_widely_kept(day: date) -> bool:
    """Christmas to the New Year, Easter, May Day and the federal holidays of the United States."""
    from pandas.tseries.holiday import USFederalHolidayCalendar

    if not (1, 2) < (day.month, day.day) < (12, 24) or (day.month, day.day) == (5, 1):
        return True
    return (day - easter(day.year)).days in (-2, 1) or len(USFederalHolidayCalendar().holidays(day, day)) > 0
