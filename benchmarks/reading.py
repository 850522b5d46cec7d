"""The time and memory that reading a million rows takes beside pandas, each in a process of its own."""

import pathlib
import statistics
import tempfile

import numpy as np
import pandas as pd

from benchmarks.common import in_fresh_process, machine, show

ROWS, REPEATS = 10**6, 3
# The peak of the imports is forgotten, and both readers have their own imports behind them.
SCRIPT = """
import time, pandas as pd, pyarrow.parquet, pyarrow.dataset, regimejax as rj
def memory(field):
    return int(next(line.split()[1] for line in open('/proc/self/status') if field in line)) * 1024 / 1e9
path = {path!r}
open('/proc/self/clear_refs', 'w').write('5')
held, began = memory('VmRSS'), time.perf_counter()
assert len({call}) >= {rows}
print(time.perf_counter() - began, memory('VmHWM') - held)
"""


def side_by_side(frame: pd.DataFrame, path: pathlib.Path) -> None:
    halves = frame[["a"]], frame[["b"]].shift(freq="min")
    pd.concat([half.reset_index() for half in halves], axis=1).to_csv(path, index=False)


def with_gaps(frame: pd.DataFrame, path: pathlib.Path) -> None:
    frame.where(frame < 1.5).to_csv(path)


def german(frame: pd.DataFrame, path: pathlib.Path) -> None:
    frame.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")


def with_clock(frame: pd.DataFrame, path: pathlib.Path) -> None:
    texts = frame.index.astype(str)
    frame.set_axis(pd.MultiIndex.from_arrays([texts.str[:10], texts.str[11:]], names=["date", "time"])).to_csv(path)


def wide(frame: pd.DataFrame, path: pathlib.Path) -> None:
    pd.concat([frame.add_suffix(str(copy)) for copy in range(5)], axis=1).to_csv(path)


CSV = "pd.read_csv(path, index_col=0, parse_dates=True)"
# How each file is written, and how pandas reads the same numbers and times from it.
FILES = {
    "CSV": (pd.DataFrame.to_csv, CSV),
    "CSV without dates": (lambda frame, path: frame.to_csv(path, index=False), "pd.read_csv(path)"),
    "CSV with missing values": (with_gaps, CSV),
    "CSV of ten series": (wide, CSV),
    "CSV with decimal commas, the day first": (german, CSV.replace(")", ", sep=';', decimal=',', dayfirst=True)")),
    "CSV with the date and the time apart": (
        with_clock,
        "(f := pd.read_csv(path)).set_index(pd.to_datetime(f.date + ' ' + f.time))",
    ),
    "CSV of two series side by side": (side_by_side, "pd.read_csv(path, parse_dates=[0, 2])"),
    "Parquet": (pd.DataFrame.to_parquet, "pd.read_parquet(path)"),
    "Stata": (pd.DataFrame.to_stata, "pd.read_stata(path)"),
}


def measured(path: pathlib.Path, call: str) -> tuple[float, float]:
    script = SCRIPT.format(path=str(path), call=call, rows=ROWS)
    seconds, gigabytes = zip(*(map(float, in_fresh_process(script)[2].split()) for _ in range(REPEATS)), strict=True)
    return statistics.median(seconds), statistics.median(gigabytes)


def compared(name: str) -> dict[str, str]:
    index = pd.date_range("2000", periods=ROWS, freq="min", name="date")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)).round(6), index, ["a", "b"])
    write, call = FILES[name]
    with tempfile.TemporaryDirectory() as folder:
        write(frame, path := pathlib.Path(folder) / "table")
        ours, theirs = measured(path, "rj.read_table(path)"), measured(path, call)
    return {
        "file": name,
        "read_table": "{:.2f} s, {:.2f} GB".format(*ours),
        "pandas": "{:.2f} s, {:.2f} GB".format(*theirs),
        "ratios": f"{ours[0] / theirs[0]:.1f}, {ours[1] / theirs[1]:.1f}",
    }


if __name__ == "__main__":
    show(machine(), [compared(name) for name in FILES])
