import re
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.rst").read_text(encoding="utf-8")


def test_the_example_runs_without_warnings_and_finds_the_planted_taxon():
    (block,) = re.findall(r"code-block:: python\n((?:\n|   .*\n)+)", README)
    command = [sys.executable, "-c", textwrap.dedent(block)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert re.search(r"^Fusobacterium +1\d\.\d", done.stdout, re.MULTILINE)
    assert not done.stderr


def test_every_page_of_the_manual_is_linked():
    pages = {page.name for page in (ROOT / "docs").glob("*.rst")} - {"index.rst"}
    assert set(re.findall(r"<docs/(\w+\.rst)>", README)) == pages
