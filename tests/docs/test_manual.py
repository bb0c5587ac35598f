"""The manual's examples run as written, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

from mmfilter import EstimatorConfig

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), flags=re.DOTALL)


@pytest.mark.parametrize(
    ("page", "printed"),
    [("README.md", "ok ('road',)"), ("docs/reference/python.md", "[0. "), ("docs/guides/tuning.md", "process_noise")],
)
def test_the_python_examples_run(page, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("road.yaml").write_text(blocks("README.md", "yaml")[0])
    Path("example.py").write_text("\n".join(blocks(page, "python")))
    runpy.run_path("example.py")
    assert printed in capsys.readouterr().out


def test_every_key_of_an_estimator_file_is_documented():
    page = (ROOT / "docs/reference/configuration.md").read_text(encoding="utf-8")
    assert [key for key in EstimatorConfig.model_fields if f"| `{key}` |" not in page] == []


@pytest.mark.parametrize("page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]), ids=lambda page: page.name)
def test_links_lead_to_a_page_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
