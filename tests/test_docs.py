"""Every Python example in the docs is a whole program; a text block right after it is what it prints."""

import os
import re
import subprocess
import sys

import pytest

from support import PATIENCE, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n?```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def examples():
    for page in PAGES:
        text = page.read_text()
        for match in EXAMPLE.finditer(text):
            yield pytest.param(match[1], match[2], id=f"{page.name}:{text.count(chr(10), 0, match.start()) + 1}")


@pytest.mark.parametrize(("code", "output"), list(examples()))
def test_example(name, tmp_path, code, output):
    (tmp_path / "example.py").write_text(code)
    environment = {**os.environ, "SHMBUS_BUS": name}
    result = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=PATIENCE
    )
    assert result.returncode == 0, result.stderr
    if output is not None:
        assert result.stdout == output


@pytest.mark.crashes
def test_the_readmes_first_example(name):
    programs = re.findall(r"<!-- \w+\.py -->\n```py\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    subscriber, publisher = ([sys.executable, "-uc", code.replace('"plant"', repr(name))] for code in programs)
    with subprocess.Popen(subscriber, stdout=subprocess.PIPE, text=True) as listening:
        try:
            subprocess.run(publisher, check=True, timeout=PATIENCE)
            assert listening.stdout.readline() == "oven.temperature 181.5\n"
        finally:
            listening.kill()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings_that_exist(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#([^)]+)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / file if file else page).read_text(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
