"""A Markdown extension for pages that are also read as files in the repository."""

import pathlib
import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.preprocessors import Preprocessor

README = pathlib.Path(__file__).parent.parent / "README.md"


class _ForTheSite(Preprocessor):
    def run(self, lines):
        text = "\n".join(lines)
        if "<!-- README -->" in text:
            text = README.read_text("utf-8").replace("](docs/", "](")
        # Files outside the manual are not on the site, so name them.
        outside = r"\[([^]]+)\]\((?:\.\./)?(notebooks/\S+?|LICENSE|CONTRIBUTING.md|CITATION.cff)\)"
        text = re.sub(outside, r"\1 (`\2`)", text)
        # A browser draws MathML with no script and no network.
        formula = re.compile(r"^\$\$\n(.*?)\n\$\$$", re.M | re.S)
        return formula.sub(lambda x: f"<div>{convert(x[1], display='block')}</div>", text).split(
            "\n"
        )


class Markup(Extension):
    def extendMarkdown(self, md):
        md.preprocessors.register(_ForTheSite(md), "stiefax", 100)


makeExtension = Markup
