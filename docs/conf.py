"""Sphinx's settings. `make docs` builds the site from the README and the pages that it lists."""

import re

from ebgmm_fast import __version__

project, release = "ebgmm_fast", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "CHANGELOG.md", "docs/**.md"]
html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = html_copy_source = False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 4
smartquotes = False  # they would turn a flag's two hyphens into a dash

default_role = "literal"  # docstrings mark code as Markdown does
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_rtype = True, False


def list_pages(app, page, source):
    """Make the sidebar from the README's table of pages, so that there is one list."""
    if page == root_doc:
        pages = re.findall(r"\]\(([\w/-]+)\.md\)", source[0].partition("## Manual")[2])
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"


def setup(app):
    app.connect("source-read", list_pages)
