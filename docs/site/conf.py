"""Sphinx's settings for the manual, which `make docs` builds. Nothing here uses the network."""

import sys
from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

import popdesign

sys.path.insert(0, str(Path(__file__).parent))

project = "popdesign"
release = popdesign.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "command_reference",
    "mathml",
    "python_reference",
    "section_search",
]
nitpicky = True
default_role = "code"
smartquotes_action = "D"  # dashes only: a quoted value must stay fit to copy

lexers["csv"] = TextLexer()  # Git hosts know this language, and Pygments does not

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600  # a first run compiles
nb_merge_streams = True

add_module_names = False
autodoc_default_options = {"members": True, "exclude-members": "of"}  # `of` is for internal use
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say in words what each argument is
napoleon_attr_annotations = False
napoleon_custom_sections = ["Returns"]  # as prose, or what precedes a colon is read as a type
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"popdesign {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
