"""The searchable site: sphinx-build -W docs site"""

project = html_title = "labseq"
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False
