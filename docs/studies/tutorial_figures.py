"""Run the tutorial, and keep the figures that it saves."""

import doctest
import os
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        options = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        failed, _ = doctest.testfile(str(DOCS / "tutorial.rst"), False, optionflags=options)
        for figure in Path().glob("*.png"):
            shutil.copy(figure, DOCS / "figures" / f"tutorial_{figure.name}")
        os.chdir(DOCS)
    sys.exit(failed)
