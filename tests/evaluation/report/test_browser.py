"""The page in headless Chromium. A second page holds it in a frame of a chosen width, and acts as its reader."""

import html
import json
import re
import shutil
import subprocess

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

READER = """<!doctype html><meta charset="utf-8"><pre id="seen"></pre>
<iframe src="report.html" width="WIDTH" height="800"></iframe>
<script>
onload = () => {
  const frame = document.querySelector("iframe"), page = frame.contentDocument, seen = {};
  const all = (selector) => [...page.querySelectorAll(selector)];
  const texts = (selector) => all(selector).map((element) => element.textContent);
  const names = () => texts("#tree .node");
  const click = (selector) => page.querySelector(selector).click();
  const toggle = (name) => all("#tree .node").find((node) => node.textContent === name).click();
  const overflow = () => page.documentElement.scrollWidth - page.documentElement.clientWidth;
  const search = (query) => {
    page.getElementById("search").value = query;
    page.getElementById("search").dispatchEvent(new Event("input"));
  };
  try { STEPS } catch (error) { seen.error = error.stack; }
  document.getElementById("seen").textContent = JSON.stringify(seen);
};
</script>"""
HOSTILE = [
    "</script><script>document.title='broken'</script>",
    "<img src=x onerror=\"document.title='broken'\">",
    "<!--<script>",
    "{{ 7 * 7 }} &amp; \"'",
    "</title></style><u>茶\u2028🍵</u>",
    "__proto__",
    "w" * 300,
]


def read(folder, steps, width=1200, page="report.html"):
    reader = folder / "reader.html"
    filled = READER.replace("WIDTH", str(width)).replace("report.html", page).replace("STEPS", steps)
    reader.write_text(filled, encoding="utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files", "--enable-logging=stderr"]
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [CHROMIUM, *flags, *offline, f"--user-data-dir={folder / 'profile'}", "--dump-dom", reader.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", timeout=300, check=True)
    assert ":CONSOLE" not in done.stderr  # where script errors and blocked requests show
    seen = json.loads(html.unescape(re.search(r'<pre id="seen">(.*?)</pre>', done.stdout, re.DOTALL)[1]))
    assert "error" not in seen
    return seen


@pytest.fixture(scope="module")
def large(write):
    """What a reader sees of 3,000 categories."""
    paths = [(f"top {a}", f"省{a}-{b}", f"Leaf {a}-{b}-{c}") for a in range(5) for b in range(20) for c in range(30)]
    rows = [(paths[0], paths[0], 0.9, [0.99, 0.95, 0.9])] * 71 + [(paths[1], paths[-1], 0.5, [0.81, 0.6, 0.5])] * 29
    sizes = dict.fromkeys(paths, 5) | {paths[-1]: 50, paths[2]: 1}
    steps = """
      seen.start = names();
      toggle("top 1"); seen.opened = names();
      toggle("top 1"); seen.closed = names();
      search("ＬＥＡＦ 3-7-29"); seen.byName = names();
      search("充电"); seen.byTerm = texts("#tree tbody tr:last-child td");
      search("省2-19"); seen.branch = names(); toggle("省2-19"); seen.inBranch = names();
      search("absent"); seen.absent = names();
      search(""); seen.cleared = names();
      click("[data-sort=name]"); seen.sorted = names();
      click("#unfold"); seen.unfolded = names().length;
      click("#more"); seen.more = names().length;
      seen.advice = texts("#advice li p:first-child"); seen.cards = texts(".card strong");
      seen.measures = texts("#measures tr:nth-child(2) td"); seen.weak = texts("#attention summary b");
      seen.small = texts("#small td"); seen.dots = all("#reliability circle").length;
      seen.plots = all("svg .serie-1 path").map((line) => line.getBoundingClientRect().width);
      seen.overflow = [overflow()]; frame.width = 360; seen.overflow.push(overflow());
      seen.verdict = texts(".verdict li"); seen.sections = all("section").map((section) => section.id);
      seen.about = texts("#about");
      seen.outside = all("[src], link, [href]:not([href^='#'])").length;
    """
    return read(write(sizes, rows, terms={paths[0]: ["充电器"]}), steps)


def test_the_tree_folds_and_sorts(large):
    assert large["start"] == large["closed"] == ["top 4", "top 1", "top 2", "top 3", "top 0"]
    assert large["opened"][:3] == ["top 4", "top 1", "省1-0"]
    assert len(large["opened"]) == 25
    assert large["sorted"] == sorted(large["start"])


def test_search_shows_matches_under_their_ancestors(large):
    assert large["byName"] == ["top 3", "省3-7", "Leaf 3-7-29"]
    assert large["byTerm"] == ["Leaf 0-0-0", "5", "71", "100%", "100%", "充电器"]
    assert large["branch"] == ["top 2", "省2-19"]
    assert len(large["inBranch"]) == 32
    assert large["absent"] == []
    assert large["cleared"] == large["start"]


def test_a_large_tree_is_drawn_a_page_at_a_time(large):
    assert (large["unfolded"], large["more"]) == (200, 400)


def test_the_figures_and_the_advice(large):
    assert large["cards"] == ["71.0%"] * 4
    assert large["measures"] == ["Whole-path accuracy", "0.710", "0.710"]
    assert large["advice"] == ["For 99% precision use --min-confidence 0.82, which answers 71% of the rows in full."]
    assert large["weak"] == ["1", "1", "0", "0"]
    assert large["small"] == ["top 0 › 省0-0 › Leaf 0-0-2", "1", "0"]
    assert large["dots"] == 2
    assert len(large["plots"]) >= 2


def test_the_verdict_comes_first_and_the_losses_last(large):
    assert (large["sections"][0], large["sections"][-1]) == ("verdict", "scores")
    assert large["verdict"][:2] == [
        "The model gives the right category for 71.0% of the test rows, "
        "against 0.0% for always answering the commonest category.",
        "For 95% precision, a person must check 290 rows in 1,000: those with no full answer at --min-confidence 0.82.",
    ]
    assert re.match(r"\d{4}-\d\d-\d\d · Model c0ffee", large["about"][0])


def test_the_page_fits_wide_and_narrow_screens_and_needs_nothing_else(large):
    assert large["overflow"] == [0, 0]
    assert large["outside"] == 0


def test_hostile_texts_and_labels_stay_text(write):
    paths = [(name,) for name in HOSTILE]
    rows = [(truth, paths[at - 1], 0.9, [0.9]) for at, truth in enumerate(paths)]
    terms = {path: list(path) for path in paths}
    folder = write(dict.fromkeys(paths, 1), rows, texts=HOSTILE, terms=terms, title=HOSTILE[4], notes=HOSTILE)
    steps = """
      for (const details of all("details")) details.open = true;
      seen.title = page.title; seen.made = all("img, u").length; seen.scripts = page.scripts.length;
      seen.overflow = overflow();
      seen.places = ["#tree .node", ".term", "details.note", "#suspects .path", "#confusions .path", "#small .path",
        "#suspects blockquote > bdi", "#confusions blockquote > bdi"].map((place) => texts(place));
    """
    seen = read(folder, steps, width=360)
    assert (seen["title"], seen["made"], seen["scripts"]) == (f"{HOSTILE[4]} · hierle report", 0, 2)
    assert [set(place) for place in seen["places"]] == [set(HOSTILE)] * 8
    assert seen["overflow"] == 0
