"""The commands that the manual shows must work, and give the verdict that it shows."""

import glob
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from cases import error

ROOT = Path(__file__).parent.parent
SHOWN = re.compile(r"^\$ (.*)\n(recovered|uncertain|failed)?", re.MULTILINE)


def shown(page):
    return SHOWN.findall(page.read_text().replace("\\\n", ""))


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if shown(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_commands_of_a_page(prcli, sample, page):
    shutil.copytree(sample, "sample_data")
    for line, verdict in shown(page):
        words = [name for word in shlex.split(line) for name in sorted(glob.glob(word)) or [word]]  # noqa: PTH207
        if words[0] != "prcli":
            subprocess.run(words, check=True)
            continue
        done = prcli(*words[1:])
        assert done.code == (3 if verdict == "failed" else 0), (line, done.err)
        assert done.out.startswith(verdict), (line, done.out)


def test_links_lead_to_pages_and_headings_that_exist():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        for name, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if heading:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert heading in slugs, (page.name, name, heading)


def test_every_check_of_the_verdict_has_its_remedy():
    source = "".join(path.read_text() for path in ROOT.glob("prcli/**/*.py"))
    codes = set(re.findall(r'\bat_(?:most|least)\(\s*"(\w+)"', source))
    section = (ROOT / "docs/verdict.md").read_text().split("\n## ")[1]
    rows = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    assert len(codes) > 30 and codes == set(re.findall(r"`(\w+)`", " ".join(rows)))


EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)


@pytest.mark.parametrize("example", EXAMPLES, ids=["built in", "own operator", "own method"])
def test_a_python_example_is_short_and_recovers_its_field(example):
    names = {}
    exec(example, names)
    assert len(example.splitlines()) < 20 and names["result"].verdict == "recovered"
    assert error(names["result"].field, names["field"]) < 1e-4
