"""Run the manual's examples, and keep the figures that they save."""

import doctest
import os
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    failed, options = 0, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in DOCS.glob("*.rst"):
            if "savefig" in page.read_text("utf-8"):
                failed += doctest.testfile(str(page), False, optionflags=options).failed
        for figure in Path().glob("*.png"):
            shutil.copy(figure, DOCS / "figures")
        os.chdir(DOCS)
    sys.exit(failed)
