import html
import json
import os
import pickle
import re
import shutil
import subprocess

import pytest

from emu_stats import DataWarning, TaxonTests

from ..studies import fit, small_study

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
MARKUP = [
    "<script>window.ran = 1</script>",
    '"><img src=x onerror="window.ran = 1">',
    "</td></table><b>bold &amp; $x^",
]
# Appended to a copy of the page. It uses the controls as a reader would, and records what shows.
READER = """<script>
addEventListener("load", () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const names = () => all("tbody tr").filter((r) => r.offsetParent).map((r) => r.cells[0].textContent);
  const type = (text) => { all("#filter")[0].value = text; all("#filter")[0].dispatchEvent(new Event("input")); };
  const seen = { first: names(), widths: all("img").map((image) => image.naturalWidth) };
  document.documentElement.style.width = "360px";
  const q = all("th").findIndex((cell) => cell.textContent === "q");
  seen.q = all("tbody tr")[0].cells[q].getBoundingClientRect();
  all("th button")[1].click(); seen.ascending = names();
  all("th button")[1].click(); seen.descending = names();
  type("<"); seen.filtered = names();
  type(""); all("#more")[0].click(); seen.more = names();
  all("#found")[0].click(); seen.count = all("#count")[0].textContent;
  seen.ran = "ran" in window;
  seen.fetched = performance.getEntriesByType("resource").length;
  document.body.textContent = JSON.stringify(seen);
});
</script>"""  # noqa: E501


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    counts, samples = small_study(n=40, J=150)
    counts.columns = [*MARKUP, *counts.columns[3:]]
    counts.loc[samples["group"] == "b", MARKUP] *= 50
    samples["group"] = samples["group"].replace("b", "b<i>")
    with pytest.warns(DataWarning, match="never seen"):
        tests = fit(counts.assign(**{"<u>gone": 0}), samples).permutation_test("group")
    path = tmp_path_factory.mktemp("report") / "report.html"
    tests.to_html(path)
    return tests, path


def test_the_page_has_every_part_and_needs_nothing_else(report):
    tests, path = report
    page, found = path.read_text("utf-8"), tests.table.query("qvalue <= 0.1")
    assert f"{len(found)} of 150 taxa are significant" in page
    assert f"{(found['estimate'] > 0).sum()} higher in group b&lt;i&gt;" in page
    for text in (tests.methods(), "<u>gone", *MARKUP):
        assert html.escape(text) in page
    assert page.count('<img alt="Abundance of') == 12
    assert page.count("<script") == 1
    assert not re.search(r'<(i|u|b|link)\b|(src|href)="(?!data:)', page)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome on the PATH")
def test_the_table_sorts_and_filters_in_a_browser(report, tmp_path):
    tests, path = report
    (tmp_path / "copy.html").write_text(path.read_text("utf-8") + READER, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update --window-size=500,900"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run(
        [*command, (tmp_path / "copy.html").as_uri()], capture_output=True, check=True, timeout=120
    ).stdout.decode()
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    order = list(tests.table.sort_values("estimate").index)
    assert tests.pvalues[seen["first"]].tolist() == sorted(tests.pvalues)[:50]
    assert (seen["ascending"], seen["descending"]) == (order[:50], order[::-1][:50])
    assert sorted(seen["filtered"]) == sorted(MARKUP)
    assert len(seen["more"]) == 150
    assert seen["count"].endswith(f"of {(tests.qvalues <= 0.1).sum()} rows.")
    assert 0 < seen["q"]["left"] < seen["q"]["right"] <= 360
    assert min(seen["widths"]) > 500
    assert (seen["ran"], seen["fetched"]) == (False, 0)


def test_slices_and_other_kinds_of_test(sites, counts, tmp_path):
    def page(tests):
        tests.to_html(tmp_path / "page.html", fdr=0.2)
        return (tmp_path / "page.html").read_text("utf-8")

    slices = [pickle.dumps(sites.wald_test("site", counts.columns[k::2])) for k in (0, 1)]
    joint = page(TaxonTests.combine(map(pickle.loads, slices)))
    assert joint == page(sites.wald_test("site"))
    assert "Abundance of" in joint
    assert "Volcano" not in joint
    assert page(sites.wald_test_pairwise("site")).count('alt="Volcano plot') == 3


def test_cautions_are_real_ones(counts, samples, tmp_path):
    results = fit(counts, samples, depth=5000)
    results.shift_test("group").to_html(tmp_path / "shift.html")
    results.get_robustcov_results("robust").score_test("group").to_html(tmp_path / "score.html")
    shift, score = ((tmp_path / f"{name}.html").read_text("utf-8") for name in ("shift", "score"))
    assert "rescaled to sum" in shift
    assert "Cautions" not in shift
    (caution,) = re.findall("<li>(.*?)</li>", score.split("Cautions")[1].split("</section>")[0])
    assert "Wald intervals are often too narrow" in caution
    assert "HC3" in caution
