"""Long files, whose routine lines go to Arrow, give what they give when Python splits every line."""

import csv
import io
import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from regimejax.data.arrow import only_where
from regimejax.data.reading import cells, delimited, source

ODD_CELLS = ["", "NA", "oops", "1.2.3", "1,5", "2%", "(3)", "inf", "Total", " 4 ", '5"', "a\nb", "1\xa0234", "-999"]


def generated(seed):
    """Tables in a random layout, with a few changes anywhere, and the options to read them."""
    rng = random.Random(seed)
    pick, rows = rng.choice, []
    gap, marks, style = pick(["", ".", "NA"]), pick([{}, {}, str.maketrans(",.", ".,")]), pick([".2f", ",.2f"])
    spelling = pick(["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%b %d, %Y", "%Y-%m-%d %H:%M", None])
    label, share = pick([[], [], ["A bank"]]), pick([0, 0.2])
    for title in pick([["First"], ["First", "Second"]]):
        header = [*(["id"] if label else []), *(["date"] if spelling else []), "a", "Lo 30"]
        rows += [*[[]] * pick([1, 70]), [title], header]
        for day in pd.bdate_range("1990", periods=rng.randint(650, 800)):
            values = [gap if rng.random() < share else format(rng.gauss(900, 400), style) for _ in range(2)]
            rows.append([*label, *([f"{day:{spelling}}"] if spelling else []), *(v.translate(marks) for v in values)])
    rows += pick([[], [[], ["Source: a bank"]]])
    for _ in range(pick([0, 1, 2])):
        row = rows[at := rng.randrange(len(rows))]
        odd = [*row[:-1], pick(ODD_CELLS)]
        rows[at : at + 1] = pick([[odd], [odd], [row[:-1]], [[*row, "7"]], [row, []], [row, header], [row, ["# note"]]])
    text = io.StringIO()
    csv.writer(text, delimiter=pick(",;\t "), quoting=pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])).writerows(rows)
    return text.getvalue(), pick([0, -1])


def outcome(read, *arguments):
    try:
        return read(*arguments).to_csv()
    except ValueError as error:
        return str(error)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 60))])
def test_arrow_and_python_read_alike(read, monkeypatch, seed):
    in_bulk = outcome(read, *generated(seed))
    monkeypatch.setattr(delimited, "read_bulk", lambda *_: pd.DataFrame())
    assert in_bulk == outcome(read, *generated(seed))


def test_the_last_cell_of_a_slice_survives_the_blanking_of_others():
    cells = pa.array(["11", "22", "33", "44"]).slice(1)
    assert only_where(cells, pa.array([True, False, True])).to_pylist() == ["22", None, "44"]


@pytest.fixture(scope="module")
def long():
    index = pd.date_range("2000", periods=20_000, freq="min", name="date", unit="us")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(len(index), 2)), index, ["a", "b"])
    return frame.where(frame < 2)


@pytest.mark.parametrize(
    "write",
    [
        lambda frame: frame.to_csv(),
        lambda frame: frame.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", quoting=csv.QUOTE_ALL),
        lambda frame: frame.to_csv(na_rep="NA").replace(",", ",  "),
        lambda frame: frame.to_csv(na_rep="NA", date_format="%Y%m%dT%H%M").replace(",", "   "),
        lambda frame: frame.to_parquet(),
        lambda frame: frame.set_axis(frame.index.astype(str)).to_parquet(),
    ],
)
def test_python_sees_a_bounded_part_of_a_long_file(read, path, long, write, monkeypatch):
    seen, classify = [], cells.Kinds.__missing__
    monkeypatch.setattr(cells.Kinds, "__missing__", lambda kinds, cell: seen.append(cell) or classify(kinds, cell))
    pd.testing.assert_frame_equal(read(write(long), dayfirst=True), long, check_exact=True)
    assert len(seen) < long.size / 5
    assert len(source.load_sheets(path, None, None)[0].rows) < 600


@pytest.mark.parametrize("line", [7_777, 20_001])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda date, a, b: [date, a, "oops"], "column 'b': 'oops'"),
        (lambda date, a, b: [date, '"1,5"', b], "column 'a': '1,5'"),
        (lambda date, a, b: [date, a, "2%"], None),
        (lambda date, a, b: [date.replace("-01-", "-13-"), a, b], "column 'date'"),
        (lambda date, a, b: ["2000-01-01 00:00:00", a, b], "repeats the date of line 2"),
        (lambda date, a, b: [date, a], "2 cell"),
        (lambda date, a, b: [date, a, b, "1"], "4 cell"),
    ],
)
def test_one_bad_cell_in_a_long_file_is_named_by_its_place(read, long, line, spoil, message):
    lines = long.fillna(1.5).to_csv().splitlines()
    lines[line - 1] = ",".join(spoil(*lines[line - 1].split(",")))
    with pytest.raises(ValueError, match=rf"line {line}\b.*{message}" if message else "unlike '2%'"):
        read("\n".join(lines))


def test_a_cell_that_was_not_looked_at_can_settle_the_decimal_mark(read):
    numbers = ["1.234"] * 3000
    numbers[1234] = "5,5"
    assert read("id;a\n" + "".join(f"x;{number}\n" for number in numbers))["a"].sum() == 2999 * 1234 + 5.5
