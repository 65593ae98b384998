"""Sphinx settings."""

import doctest

import emu_stats

project = "emu_stats"
author = "The emu_stats developers"
release = emu_stats.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "numpydoc",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
html_show_copyright = False
html_theme_options = {
    "page_width": "1180px",
    "body_max_width": "none",
    "font_size": "16px",
    "code_font_size": "0.82em",
}
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = """
import os, tempfile
_home, _scratch = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(_scratch.name)
"""
doctest_global_cleanup = "os.chdir(_home); _scratch.cleanup()"
