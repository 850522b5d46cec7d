"""The time and memory that reading takes as a file grows, each in a process of its own."""

import pathlib
import tempfile

import numpy as np
import pandas as pd

from benchmarks.common import in_fresh_process, machine, show

SCRIPT = """
import time, regimejax as rj
held = int(next(line.split()[1] for line in open('/proc/self/status') if 'VmRSS' in line))
began = time.perf_counter()
assert len(rj.read_table({path!r})) >= {rows}
print(time.perf_counter() - began, held * 1024 / 1e9)
"""


def side_by_side(frame: pd.DataFrame, path: pathlib.Path) -> None:
    halves = frame[["a"]], frame[["b"]].shift(freq="min")
    pd.concat([half.reset_index() for half in halves], axis=1).to_csv(path, index=False)


WRITERS = {
    "CSV": pd.DataFrame.to_csv,
    "CSV, two series side by side": side_by_side,
    "Stata": pd.DataFrame.to_stata,
    "Parquet": pd.DataFrame.to_parquet,
}


def measured(name: str, rows: int) -> str:
    index = pd.date_range("2000", periods=rows, freq="min", name="date")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 2)).round(6), index, ["a", "b"])
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](frame, path := pathlib.Path(folder) / "table")
        _, peak, output = in_fresh_process(SCRIPT.format(path=str(path), rows=rows))
    seconds, held = map(float, output.split())
    return f"{seconds:.1f} s, {peak - held:.2f} GB"


if __name__ == "__main__":
    show(machine(), [{"file": name} | {f"{n:,} rows": measured(name, n) for n in (10**5, 10**6)} for name in WRITERS])
