"""The bias of the published latent filter, and the quadrature error of the exact one."""

import jax
import numpy as np

import regimejax as rj
from benchmarks.common import FACTOR, latent, show


def bias() -> None:
    estimators = {"published": latent("ccp"), "exact": latent()}
    study = rj.monte_carlo(latent(), FACTOR, length=2000, replications=100, estimators=estimators, covariance=None)
    rows = [
        {
            "filter": label,
            "mean persistence": found["persistence"].mean(),
            "mean rho": found["rho"].mean(),
            "sd of rho": found["rho"].std(),
            "fits with rho < -0.98": int((found["rho"] < -0.98).sum()),
            "converged": int(study.converged[label].sum()),
        }
        for label, found in study.estimates.items()
    ]
    show("100 samples of 2,000 periods with persistence 0.9 and rho -0.7", rows)
    print(*study.warnings, sep="\n")


def accuracy() -> None:
    rows = []
    for persistence, rho, outlier in (
        (0.9, -0.7, 0),
        (0.9, -0.7, -25),
        (0.9, -0.7, 25),
        (0.99, -0.7, 0),
        (0.9, -0.99, 0),
        (0.985, -0.93, 0),
        (0.99, 0.99, 0),
        (0.99, -0.99, 0),
        (0.99, -0.99, -25),
    ):
        params = {name: np.array(value) for name, value in (FACTOR | {"persistence": persistence, "rho": rho}).items()}
        y = np.array(latent().simulate(params, jax.random.key(0), 1000).y)
        y[500] = outlier * 0.055 if outlier else y[500]
        model = rj.evaluate(latent(), params, y).model
        # This size is no multiple of a tile, so the reference is dense and on other nodes.
        ours, dense = (each.smooth(params, y) for each in (model, latent(nodes=900, width=8)))
        errors = {
            name: f"{np.abs(getattr(ours, name) - getattr(dense, name)).max():.0e}"
            for name in ("loglikelihood", "smoothed", "factor")
        }
        rows.append(
            {
                "persistence": persistence,
                "rho": rho,
                "outlier": outlier,
                "nodes chosen": model.transition.nodes,
            }
            | errors
        )
    show("The largest errors over 1,000 periods, against a far finer, wider grid", rows, "g")


if __name__ == "__main__":
    accuracy()
    bias()
