"""A Markdown extension that turns LaTeX into MathML, which browsers draw with no script and no network."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

# What pymdownx.arithmatex leaves for an equation: a span in a line of text, or a div on a line of its own.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class Equations(Postprocessor):
    def run(self, text: str) -> str:
        def mathml(match: re.Match) -> str:
            return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

        return EQUATION.sub(mathml, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(Equations(md), "mathml", priority=0)  # the lowest runs last
