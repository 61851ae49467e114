import re
from pathlib import Path

import pytest
from support import ROOT, read_rows

from nafdm_torch.cli.configs import CONF, ConfigCatalog

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_python_examples_run_and_their_assertions_hold(page):
    code = "\n".join(blocks(page, "python"))
    assert "assert " in code
    exec(compile(code, str(page), "exec"), {"__name__": "example"})


def test_the_example_experiment_and_profile_run(run):
    Path("mine.yaml").write_text(*blocks(ROOT / "docs/config.md", "yaml"))
    Path("site.csv").write_text(*blocks(ROOT / "docs/channels.md", "csv"))
    run(
        "evaluate",
        "experiment=mine.yaml",
        "channel=profile",
        "channel.profile=site.csv",
        "output_dir=out",
    )
    assert len(read_rows("out/results.csv")) == 6


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("command", ["train", "evaluate", "detect", "paper", "benchmark"])
def test_the_reference_has_every_key(command):
    text = (ROOT / "docs/config.md").read_text("utf-8")
    for key, value in ConfigCatalog(command).settings.items():
        nested = isinstance(value, dict) and key != "budgets"
        assert all(
            f"`{name}" in text for name in ([f"{key}.{k}" for k in value] if nested else [key])
        )


def test_the_gallery_has_every_figure():
    text = (ROOT / "docs/gallery.md").read_text("utf-8")
    assert all(f"gallery/{path.stem}.png" in text for path in (CONF / "figures").iterdir())
