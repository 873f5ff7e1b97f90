"""The manual's code runs, its links lead somewhere, and its interface page is whole."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import torch_saa as saa

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [*filter(code_of, PAGES)], ids=lambda page: page.name)
def test_code_runs_and_reconstructs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # What torchrun would set for a single rank.
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0", "RANK": "0", "WORLD_SIZE": "1"}
    for name, value in group.items():
        monkeypatch.setenv(name, value)
    names = {}
    exec(compile(code_of(page), page.name, "exec"), names)
    pyplot.close("all")
    truth = names["truth"] if "truth" in names else names["problem"].truth
    assert (names["model"].posterior().mean - truth).norm() < 0.15 * truth.norm()


def test_links():
    links = [(x, y) for x in PAGES for y in re.findall(r"\]\((?!http)([^)#]+)", x.read_text())]
    assert links
    assert [target for page, target in links if not (page.parent / target).exists()] == []


def test_interface_page_names_everything_public():
    words, missing = set(re.findall(r"\w+", (ROOT / "docs" / "interface.md").read_text())), []
    for module in (saa, saa.plot, saa.problems):
        for name in module.__all__:
            value, parts = getattr(module, name), []
            if dataclasses.is_dataclass(value):
                parts = [field.name for field in dataclasses.fields(value)]
            elif callable(value) and value not in (saa.ConvergenceWarning, saa.Posterior):
                parts = list(inspect.signature(value).parameters)
            missing += [x for x in (name, *parts) if x not in words and not x.startswith("_")]
    assert missing == []
