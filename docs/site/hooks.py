"""Make a site of pages that are written to be read as files in the repository."""

import pathlib
import re

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = pathlib.Path(__file__).parent.parent.parent


def on_files(files, config):
    """The README is the home page, and the notebooks are downloads."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(
        File.generated(config, "index.md", content=readme.replace("(LICENSE)", "(LICENSE.txt)"))
    )
    files.append(File.generated(config, "LICENSE.txt", abs_src_path=str(ROOT / "LICENSE")))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    """Formulas become MathML, which a browser draws with no script and no network."""
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    formula = re.compile(r"^\$\$\n(.*?)\n\$\$$", re.M | re.S)
    return formula.sub(lambda x: f"<div>{convert(x[1], display='block')}</div>", markdown)
