"""Settings of the site that `make docs` builds. Its source folder is the whole checkout."""

import sys
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[2])]

project = html_title = "tgedmd-jax"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "navigation",
    "reference",
    "docstrings",
]

root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb", "notebooks/**README.md"]
exclude_patterns = ["docs/_site", "**/.ipynb_checkpoints"]

# Markdown as GitHub reads it.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_dmath_double_inline = True
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the shapes.
autosummary_generate = False
napoleon_numpy_docstring = False
# These keep an entry such as "lower, upper: the ends" together.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_domain_indices = False
copybutton_exclude = ".linenos, .gp, .go"
