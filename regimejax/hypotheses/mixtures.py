"""The null distribution of a test with some parameters on their boundary (Self and Liang, 1987).

It is that of a sum of squared standard normals, `interior` of which always count and `boundary` of which count
only when positive. With none on the boundary it is chi-squared.
"""

import math


def p_value(statistic: float, interior: int, boundary: int) -> float:
    from scipy.special import chdtrc

    if statistic <= 0:
        return 1.0
    terms = (math.comb(boundary, k) * chdtrc(interior + k, statistic) for k in range(boundary + 1) if interior + k)
    return float(sum(terms) / 2**boundary)


def critical_value(size: float, interior: int, boundary: int) -> float:
    from scipy.optimize import brentq

    return float(brentq(lambda x: p_value(x, interior, boundary) - size, 0.0, 1e3 + 10 * (interior + boundary)))


def describe(interior: int, boundary: int) -> str:
    return (
        f"mixture of chi-squared({interior}) to chi-squared({interior + boundary})"
        if boundary
        else f"chi-squared({interior})"
    )
