"""The manual: its examples run, its links lead somewhere, and its reference is current."""

import pathlib
import re
import runpy

import matplotlib.pyplot as plt
import pytest

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.M | re.S)


@pytest.mark.filterwarnings("ignore:on a boundary", "ignore:a small sample", "ignore:.* left out of the averages")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
@pytest.mark.slow_except("forecasting.md")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    plt.close("all")
    assert all(value.converged for value in namespace.values() if isinstance(value, namespace["rj"].Fit))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), flags=re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_reference_is_current():
    builder = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    for path, text in builder["pages"]().items():
        assert path.read_text() == text, "run `make api`"
