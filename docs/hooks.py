"""What MkDocs needs beyond the pages: the README as the home page, the notebooks, and equations as MathML."""

import html
import pathlib
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = pathlib.Path(__file__).parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    home = (ROOT / "README.md").read_text(encoding="utf-8")
    home = home.replace("](docs/", "](").replace("[the notebooks](notebooks)", "the notebooks")
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "notebooks/datasets.py", abs_src_path=str(ROOT / "notebooks" / "datasets.py")))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"output_files_dir": path.stem})
        # The theme styles only tables without a class, and its own rules should replace those of pandas.
        text = re.sub(r"<style scoped>.*?</style>", "", text, flags=re.S).replace(' border="1" class="dataframe"', "")
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=text.replace("](../docs/", "](../")))
        for name, image in resources["outputs"].items():
            files.append(File.generated(config, f"notebooks/{name}", content=image))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository the notebooks lie beside the manual, and on the site they lie within it."""
    return re.sub(r"\]\((?:\.\./)?([\w/-]+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so equations need no script."""

    def as_mathml(found: re.Match) -> str:
        return str(convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline"))

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', as_mathml, content, flags=re.S)
