import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_readmes_examples_run(tmp_path, monkeypatch, run, ray_session):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    blocks = dict(re.findall(r"```(sh|python)\n(.*?)```", PAGES[0].read_text(), re.DOTALL))
    for line in blocks["sh"].splitlines():
        program, *words = shlex.split(line, comments=True)
        outcome = run(*words)
        assert (program, outcome.exit_code) == ("distroute", 0), f"{line}\n{outcome.stderr}"
    exec(blocks["python"], {})
    assert (tmp_path / "from-python" / "offers.csv").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_between_pages_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
