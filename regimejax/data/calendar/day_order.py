"""Whether dates like 01/02/1990 have the day or the month first, and whether a file changes its mind."""

from datetime import date
from itertools import pairwise

import numpy as np
from jaxtyping import Shaped

from regimejax.data.calendar.spellings import Parts
from regimejax.data.calendar.written import Cite

_FEWEST_ROWS = 5  # fewer can fall into order by chance


def settle_order(cite: Cite, parts: list[Parts], dayfirst: bool | None) -> list[Parts]:
    """The dates, which arrive with the day first, with day and month in their places."""
    swapped = [p._replace(month=p.day, day=p.month) if p.doubt == "order" else p for p in parts]
    telling = [index for index, part in enumerate(parts) if part != swapped[index]]
    if not telling:
        return parts
    if len(parts) >= _FEWEST_ROWS and (swaps := _mixed_months(parts, swapped) or _mixed_days(parts, swapped)):
        for earlier, later in pairwise(telling):
            if swaps[earlier] != swaps[later]:
                _refuse_mixture(cite, earlier, later, swaps[later])
    day_proof = next((index for index in telling if parts[index].day > 12), None)
    month_proof = next((index for index in telling if parts[index].month > 12), None)
    if day_proof is not None and month_proof is not None and day_proof != month_proof:
        _refuse_mixture(cite, min(day_proof, month_proof), max(day_proof, month_proof), day_proof < month_proof)
    if dayfirst is not None:
        return parts if dayfirst else swapped
    if day_proof is not None or month_proof is not None:
        return swapped if day_proof is None else parts
    if _is_periodic(parts) != _is_periodic(swapped):
        return parts if _is_periodic(parts) else swapped
    raise ValueError(f"{cite(telling[0])} may have the day or the month first; pass dayfirst=True or dayfirst=False")


def _refuse_mixture(cite: Cite, earlier: int, later: int, to_month: bool) -> None:
    first, then = ("day", "month") if to_month else ("month", "day")
    raise ValueError(f"{cite(earlier)} has the {first} first but {cite(later)} the {then}; write all dates one way")


def _is_periodic(parts: list[Parts]) -> bool:
    """Whether the dates are every month, quarter or half year for over a year.

    Read the other way round, they would be a few days of one month in each year.
    """
    months = sorted(12 * part.year + part.month for part in parts)
    steps = {later - earlier for earlier, later in pairwise(months)}
    return steps in ({1}, {3}, {6}) and months[-1] - months[0] >= 12


def _mixed_months(parts: list[Parts], swapped: list[Parts]) -> list[bool] | None:
    """The rows to swap, if that gives a run of months on one day. Either order alone may give valid dates."""
    for day in (parts[0].day, parts[0].month):
        swaps = [part.day != day for part in parts]
        chosen = [other if swap else part for part, other, swap in zip(parts, swapped, swaps, strict=True)]
        if all(part.day == day and part.month <= 12 for part in chosen):
            steps = np.diff(sorted(12 * part.year + part.month for part in chosen))
            if steps.min() > 0 and np.mean(steps == steps.min()) > 0.9:
                return swaps
    return None


def _day_number(part: Parts) -> float:
    try:
        return date(part.year, part.month, part.day).toordinal()
    except ValueError:
        return np.nan


def _is_monotone(days: Shaped[np.ndarray, " rows"]) -> bool:
    return bool((np.diff(days) > 0).all() or (np.diff(days) < 0).all())


def _mixed_days(parts: list[Parts], swapped: list[Parts]) -> list[bool] | None:
    """The rows to swap, if neither order puts the rows in sequence and a mixture does.

    A spreadsheet that swaps only the days up to 12 leaves this. The mixture with the least sum of squared steps is
    found by Viterbi's algorithm.
    """
    days = np.array([[_day_number(part) for part in each] for each in (parts, swapped)]).T
    if _is_monotone(days[:, 0]) or _is_monotone(days[:, 1]):
        return None
    costs = np.nan_to_num((days[1:, None, :] - days[:-1, :, None]) ** 2, nan=np.inf) + 0.5 * (1 - np.eye(2))
    totals, sources = np.zeros(2), []
    for cost in np.minimum(costs, 1e12):
        sums = totals[:, None] + cost
        totals = sums.min(0)
        sources.append(sums.argmin(0))
    path = [int(totals.argmin())]
    for source in reversed(sources):
        path.append(int(source[path[-1]]))
    path.reverse()
    return [bool(each) for each in path] if _is_monotone(days[np.arange(len(days)), path]) else None
