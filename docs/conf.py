"""Sphinx settings. `make docs` copies the notebooks beside these pages, and runs the examples."""

project = "mmlr_bayes"
copyright = "2026, The mmlr_bayes developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# Parameters that share a description stay on one line.
napoleon_use_param = False
napoleon_use_rtype = False
default_role = "code"
