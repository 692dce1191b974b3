"""Sphinx settings. The source folder is the repository's root, so the same links work there and on the site."""

import mcot_cvx

project = "mcot_cvx"
html_title = f"mcot_cvx {mcot_cvx.__version__}"
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "examples/README.md"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"

# Called by the package or by PyTorch alone.
_HOOKS = "bounded, extra_repr, grid, is_known, is_label, part, rebuilt, select, text, with_children"
autodoc_default_options = {"members": True, "exclude-members": _HOOKS}
autodoc_mock_imports = ["torch"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_show_copyright = False
