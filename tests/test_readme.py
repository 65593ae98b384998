import doctest
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.rst").read_text(encoding="utf-8")


def test_the_examples_print_what_the_readme_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"code-block:: pycon\n((?:\n|   .*\n)+)", README)
    # The page shows an empty line of output as it is, where doctest wants a marker.
    text = "\n\n".join(block.strip("\n").replace("\n\n", "\n   <BLANKLINE>\n") for block in blocks)
    examples = doctest.DocTestParser().get_doctest(text, {}, "README", "README.rst", 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    assert (failed, tried) == (0, README.count(">>> "))


def test_every_page_of_the_manual_is_linked():
    pages = {page.name for page in (ROOT / "docs").glob("*.rst")} - {"index.rst"}
    assert set(re.findall(r"<docs/(\w+\.rst)>", README)) == pages
