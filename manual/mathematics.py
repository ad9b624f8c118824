"""The MkDocs hook that turns $...$ and $$...$$ into MathML, which browsers set with no script."""

import html
import logging
import re

from math_core import LatexError, LatexToMathML
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.mathematics")
CONVERTER = LatexToMathML(fancy_error=False)
# What the Arithmatex extension leaves of a formula.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, page: Page, **_: object) -> str:
    def replace(match: re.Match[str]) -> str:
        tag = match[1]
        latex = html.unescape(match[2])
        try:
            mathml = CONVERTER.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning(f"{page.file.src_uri}: the formula {latex} cannot be set: {error}")
            return match[0]
        return f'<{tag} class="formula" data-search-exclude>{mathml}</{tag}>'

    return FORMULA.sub(replace, content)
