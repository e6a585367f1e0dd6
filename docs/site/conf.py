"""Sphinx's settings, and equations as MathML, which browsers draw without a script or a web font."""

import os

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator

from qmle import __version__

project = "qmle"
release = __version__
extensions = ["myst_nb"]

# As on GitHub: $...$, $$...$$ and ```math are equations, and every heading has an anchor.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
smartquotes = False
highlight_language = "text"

nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True
# A notebook's progress bars stay hidden for this many seconds, since a page would list their every state.
os.environ["TQDM_DELAY"] = "600"

html_theme = "furo"
html_title = f"qmle {release}"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_use_index = False
# The link to a page's source then gives a notebook that Jupyter can open.
html_sourcelink_suffix = ""
# The excerpts under search results are fetched, which browsers forbid to a page that was opened as a file.
html_show_search_summary = False


def write_mathml(translator: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    # The converter passes on a command that it does not know.
    if "\\" in mathml:
        getLogger(__name__).warning("unknown command in the equation %s", node.astext(), location=node)
    translator.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
