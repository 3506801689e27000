"""A MkDocs hook that sets equations and subscripts while the site is built, with no script."""

import html
from xml.etree import ElementTree

import ziamath
from markdown import Extension
from markdown.inlinepatterns import InlineProcessor

# A one-letter symbol with a subscript, as in κ_loc. Code spans are set aside before this runs.
_SYMBOL = r"(?<![\w./-])([A-Za-zΑ-Ωα-ω])_([A-Za-z0-9α-ω]{1,4})(?![A-Za-z0-9_])"


class _Subscript(InlineProcessor):
    def handleMatch(self, match, data):
        symbol = ElementTree.Element("span")
        symbol.text = match[1]
        ElementTree.SubElement(symbol, "sub").text = match[2]
        return symbol, match.start(0), match.end(0)


class _Subscripts(Extension):
    def extendMarkdown(self, md):
        md.inlinePatterns.register(_Subscript(_SYMBOL, md), "subscript", 75)


def _draw_equation(source, *args, **kwargs):
    picture = ziamath.Latex(source, size=18, color="currentColor").svg()
    return f'<div class="equation" role="math" aria-label="{html.escape(source)}">{picture}</div>'


def on_config(config):
    ziamath.config.svg2 = False  # its shared glyphs would repeat their ids on a page
    ziamath.config.precision = 3
    fence = {"name": "math", "class": "equation", "format": _draw_equation}
    config.mdx_configs.setdefault("pymdownx.superfences", {})["custom_fences"] = [fence]
    config.markdown_extensions.append(_Subscripts())
