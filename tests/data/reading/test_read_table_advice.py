"""Following the advice in a refusal reads the file."""

import ast
import re

import pytest


def dated(dates, name="date"):
    return f"{name};x\n" + "".join(f"{date};{at}.5\n" for at, date in enumerate(dates.split("|")))


LONG_NAME = "the first of two dates, under a name that is far too long to be quoted in full"
REFUSED = [
    dated("01/02/1990|02/01/1990"),
    dated("32874|32905|32933|32964", "t"),
    dated("18263|18294|18322|18353", "t"),
    dated("week 1 1990|week 2 1990"),
    dated("2024-01-02 09:30|2024-01-02 09:30|2024-01-02 09:31"),
    "date;x\n1990;1.234\n1991;2.345\n",
    "1,5\n2,25\n",
    "date,x\n1990,n.d.\n1991,2\n",
    "date,x\n1990,inf\n1991,2\n",
    "date,x\n1990,#DIV/0!\n1991,2\n",
    "date,x\n1990,-999\n1991,-870\n",
    "date,x\n1990,-99.990\n1991,-870\n",
    "x\n1.5\n\n2.5\n",
    "d,e,x\n1990-01,1990-02,2\n1990-02,1990-03,4\n",
    f'"{LONG_NAME}",e,x\n1990-01,1990-02,2\n1990-02,1990-03,4\n',
    "kind,land,year,x\n" + "".join(f"real,{land},{year},1.5\n" for land in "AB" for year in (1990, 1991)),
    "kind,land,year,x\n" + "".join(f"{kind},{land},1990-01,1.5\n" for land in "AB" for kind in "CD"),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("content", REFUSED, ids=lambda content: "")
def test_every_option_that_a_refusal_offers_reads_the_file(read, content):
    with pytest.raises(ValueError) as caught:
        read(content)
    offers = re.findall(r"(\w+)=(True|False|'[^']*'|\[[^\]]*\])", str(caught.value).rpartition(";")[2])
    assert offers, caught.value
    for name, value in offers:
        assert read(content, **{name: ast.literal_eval(value)}).size


def test_columns_are_offered_only_where_there_are_others(read):
    with pytest.raises(ValueError, match="other columns that you need in columns="):
        read(text := "date,a,b\n1990-01,1,2\n1990-02,3,4x\n1990-03,5,6\n")
    assert read(text, columns="a")["a"].tolist() == [1, 3, 5]
    with pytest.raises(ValueError, match=r"correct it$"):
        read("date,b\n1990-01,2\n1990-02,4x\n1990-03,6\n")


@pytest.mark.parametrize("mend", [lambda line: "", lambda line: "#" + line])
def test_text_in_a_table_can_be_deleted_or_made_a_comment(read, mend):
    lines = ["date,a,b", "1990,1,2", "page two", "1991,3,4"]
    with pytest.raises(ValueError, match=r"line 3.*delete it or start it with #"):
        read("\n".join(lines))
    assert len(read("\n".join([*lines[:2], mend(lines[2]), lines[3]]))) == 2
