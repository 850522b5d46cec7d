"""Properties of the reader over generated files."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from regimejax.data.reading import read_table

quick = settings(derandomize=True, database=None, deadline=None, max_examples=120)
SPELLINGS = {
    "B": ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%b %d, %Y"],
    "MS": ["%Y-%m-%d", "%Y%m", "%YM%m", "%d/%m/%Y", "%m/%d/%Y", "%B %Y"],
    "QS": ["%Y-%m-%d", "%Y%m", "%d/%m/%Y"],
    "YS": ["%Y-%m-%d", "%Y"],
}


@st.composite
def tables(draw):
    freq = draw(st.sampled_from(list(SPELLINGS)))
    length, width = draw(st.integers(6, 16)), draw(st.integers(1, 3))
    start = f"{draw(st.integers(1900, 2020))}-{draw(st.integers(1, 12))}"
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    values = rng.integers(-9000, draw(st.sampled_from([9000, 10**8])), (length, width)) / 100
    values[rng.random(values.shape) < draw(st.sampled_from([0, 0.3]))] = np.nan
    index = pd.date_range(start, periods=length, freq=freq, name="date", unit="us")
    return pd.DataFrame(values, index, ["a", "Mkt-RF", "Lo 30"][:width]), freq


@quick
@given(tables(), st.data())
def test_any_dialect_gives_the_table_back(path, table, data):
    frame, freq = table

    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    spelling, style, gap = pick(*SPELLINGS[freq]), pick(".2f", ",.2f"), pick("", ".", "NA")
    marks = pick({}, str.maketrans(",.", ".,"))
    rows = [
        [day.strftime(spelling), *(gap if np.isnan(x) else format(x, style).translate(marks) for x in row)]
        for day, row in zip(frame.index, frame.to_numpy(), strict=True)
    ][:: pick(1, -1)]
    rows.insert(data.draw(st.integers(0, len(rows))), pick([], [""] * len(rows[0])))
    above = pick([], [["Returns, 1990 to 2020"], []], [["Source:", "a bank"]])
    below = pick([], [[], ["Copyright 2024 A. Author"]])
    width = frame.shape[1]
    notes = pick([], [["Einheit", *["Stück"] * width], ["Stand vom", *["29.03.2022"] * width]])
    if not frame.iloc[[0, -1]].isna().any(axis=None):
        notes = pick(notes, [["factors", *["1"] * width], ["transform", *["5"] * width]])
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=pick(",", ";", "\t"),
        lineterminator=pick("\n", "\r\n"),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    )
    writer.writerows([*above, [pick("date", ""), *frame.columns], *notes, *rows, *below])
    path.write_bytes(text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16")))
    try:
        found = read_table(path)
    except ValueError as error:
        assert "dayfirst=" in str(error)
        found = read_table(path, dayfirst=spelling.startswith("%d"))
    pd.testing.assert_frame_equal(found, frame, check_exact=True, check_freq=freq != "B")


@quick
@given(tables(), st.data())
def test_a_damaged_cell_is_reported_with_its_line(path, table, data):
    frame, freq = table
    spelling = data.draw(st.sampled_from(SPELLINGS[freq][:2]))
    rows = [line.split(",") for line in frame.fillna(1.5).to_csv(date_format=spelling).splitlines()]
    line = data.draw(st.integers(1, len(frame)))
    position = data.draw(st.integers(0, frame.shape[1]))
    rows[line][position] = data.draw(st.sampled_from(["oops", "1.2.3.4", "12x", "#REF!", "?"]))
    path.write_text("\n".join(map(",".join, rows)))
    with pytest.raises(ValueError, match=rf"line {line + 1}\b"):
        read_table(path)


@quick
@given(st.lists(st.floats(-90, 1e300), min_size=2, max_size=10))
def test_floats_come_back_exactly(path, values):
    path.write_text("\n".join(map(repr, values)))
    assert list(read_table(path, decimal=".")["column1"]) == values


PIECES = [
    *',,,;\t \n\n\n"#-.%',
    "1",
    "2.5",
    "1990",
    "199001",
    "40000",
    "1990-01-01",
    "1/2/90",
    "x",
    "date",
    "NA",
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(quick, max_examples=300)
@given(st.binary(max_size=40) | st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode))
def test_any_file_gives_floats_or_a_message_of_one_line(path, content):
    check_floats_or_one_line(path, content)


def check_floats_or_one_line(path, content):
    path.write_bytes(content)
    try:
        frame = read_table(path)
    except ValueError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert frame.size
        assert (frame.dtypes == np.float64).all()
        assert frame.index.is_monotonic_increasing
        assert frame.index.is_unique


def samples():
    frame = pd.DataFrame({"a": np.arange(700) / 8, "name": "x"}, pd.date_range("2000", periods=700, freq="h"))
    stata, workbook = io.BytesIO(), io.BytesIO()
    frame[:9].to_stata(stata, time_stamp=frame.index[0])
    frame[:9].to_excel(workbook)
    text = frame.to_csv().encode()
    return [
        text,
        text[:300],
        gzip.compress(text, mtime=0),
        frame[:9].to_parquet(),
        stata.getvalue(),
        workbook.getvalue(),
    ]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", range(6))
def test_a_mutated_file_gives_floats_or_a_message_of_one_line(path, kind):
    rng, sound = np.random.default_rng(kind), samples()[kind]
    for _ in range(25):
        content = bytearray(sound)
        for at in rng.integers(0, len(sound), rng.integers(1, 4)):
            content[at : at + rng.choice([1, 1, 0, 9])] = [rng.choice([*b',"\n-9x', rng.integers(256)])]
        check_floats_or_one_line(path, content)
