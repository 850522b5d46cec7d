"""Loops that must run for ever, each in a process of its own with an empty cache.

Each runs three times. The first pass compiles for every size of sample, and then the memory held should level off.
"""

import tempfile

from benchmarks.common import in_fresh_process, machine, show

SETUP = """
import warnings, jax, numpy as np, regimejax as rj
warnings.simplefilter("ignore")
model = rj.RegimeModel(rj.Regression(), rj.Markov(2))
truth = {"intercept": [0.7, 0.0], "sigma": [2.5, 6.5], "transition": [[0.95, 0.05], [0.1, 0.9]]}
y = np.asarray(model.simulate(truth, jax.random.key(0), 5500).y)
"""
LOOPS = {
    "5,000 rounds of refit and forecast, on 500 to 5,500 rows": """
for rows in range(500, 5500):
    rj.fit(model, y[:rows]).forecast(1).value_at_risk(0.01)
""",
    "500 fits to series of 50 to 5,000 rows, in no order": """
for rows in np.random.default_rng(0).permutation(np.linspace(50, 5000, 500).astype(int)):
    rj.fit(model, y[:rows]).summary()
""",
}
HELD = """
resident = next(line.split()[1] for line in open("/proc/self/status") if "VmRSS" in line)
print(int(resident) * 1024 / 1e9, len(open("/proc/self/maps").readlines()))
"""

if __name__ == "__main__":
    rows = []
    for name, loop in LOOPS.items():
        with tempfile.TemporaryDirectory() as cache:
            seconds, peak, output = in_fresh_process(SETUP + 3 * (loop + HELD), cache)
        rows.append({"loop": name, "seconds": round(seconds), "peak GB": peak})
        for when, line in zip(("first", "second", "third"), output.splitlines(), strict=True):
            resident, maps = line.split()
            rows[-1] |= {f"GB, {when}": float(resident), f"maps, {when}": int(maps)}
    show(machine(), rows, ".2f")
