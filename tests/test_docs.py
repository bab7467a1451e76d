"""The manual: its examples run on nothing but the clone, and print what the pages show."""

import math
import re
from types import SimpleNamespace

import pytest

from manual.examples import PAGES, ROOT, ExampleError, read_blocks, run_page
from manual.offline import on_post_page

NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")
ROUND_OFF = 1e-9
NAMES_WORKERS = re.compile(r"workers[ =][1-9]")


def each_page(test):
    return pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))(test)


def says_the_same(shown, printed):
    """The same words, and numbers that differ by at most 5% or by one in the last digit shown."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        digit = 10.0 ** -len(old.partition(".")[2]) if "." in old else 0
        values = (float(text.replace(",", "")) for text in (old, new))
        if not math.isclose(*values, rel_tol=0.05, abs_tol=max(1.01 * digit, ROUND_OFF)):
            return False
    return True


@each_page
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, request):
    monkeypatch.delenv("DISTROUTE_DATA", raising=False)
    if any(NAMES_WORKERS.search(block.code) and not block.marker for block in read_blocks(page)):
        request.getfixturevalue("ray_session")
    for block, printed in run_page(page, tmp_path):
        assert says_the_same(block.code, printed), (
            f"the page shows\n{block.code}\nbut the example prints\n{printed}\n"
            "If that is right, run `python -m manual.refresh` and read the text around it."
        )


@each_page
def test_no_example_needs_the_private_data_folder_or_an_index_that_has_distroute(page):
    assert not re.search(r"\$DISTROUTE_DATA|pip install '?distroute", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "text",
    [
        "```sh\ndistroute assign examples/nowhere\n```\n",
        "```sh\nfrobnicate\n```\n",
        "<!-- not run: needs a cluster -->\n```sh\ndistroute demo --clutser head\n```\n",
    ],
)
def test_a_wrong_example_is_noticed(text, tmp_path):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(ExampleError):
        run_page(tmp_path / "page.md", tmp_path)


def test_a_stale_output_is_noticed():
    assert says_the_same("saves 2.2% of\n1,000 hours", "saves 2.3% of 990 hours")
    assert not says_the_same("saves 2.2%", "saves 2.5%")
    assert not says_the_same("saves 2.2%", "loses 2.2%")


def test_the_readmes_links_lead_somewhere():
    """`make docs` checks those of the other pages."""
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", PAGES[0].read_text()):
        assert (ROOT / file).exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / file).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_build_warns_of_what_a_page_would_load_from_outside(caplog):
    page = SimpleNamespace(file=SimpleNamespace(src_uri="page.md"))
    on_post_page('<a href="https://example.org">a link</a><img alt="" src="pictures/demo.svg">', page)
    assert not caplog.records
    on_post_page('<script defer src="https://example.org/a.js"></script>', page)
    assert "page.md loads https://example.org/a.js" in caplog.text
