"""Every snippet of the manual runs."""

import re
import subprocess

import pytest

import jaxvi
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.long_but_for("README.md")
@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch):
    names = {}
    monkeypatch.chdir(tmp_path)
    for code in snippets(page):
        if "jax.distributed" not in code:  # the tests of sweeps run that one, in two processes
            exec(compile(code, str(page), "exec"), names)
    for program, command in re.findall(
        r"```c\n(.*?)```.*?```sh\n(.*?)```", page.read_text(), re.DOTALL
    ):
        (tmp_path / "main.c").write_text(program)
        done = subprocess.run(command, shell=True, capture_output=True, text=True)
        assert done.stdout == "The cart is 0.000 from the wall.\n", done.stderr


def test_links_lead_somewhere_and_the_api_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
    manual = "".join((ROOT / "docs" / name).read_text() for name in ("api.md", "methods.md"))
    for module in (jaxvi, jaxvi.sets, jaxvi.methods, jaxvi.traffic, jaxvi.plot):
        assert [name for name in module.__all__ if f"`{name}" not in manual] == []
