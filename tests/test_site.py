"""The manual's build refuses what is broken, and the built site works offline in a browser."""

import base64
import logging
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort
from playwright.sync_api import expect, sync_playwright

from numpyro_models import registry

ROOT = Path(__file__).resolve().parents[1]
PICTURE = b"the bytes of a picture"
TOY = '''"""A package of one function, one class and one constant."""

__all__ = ["LIMIT", "Box", "area"]

LIMIT = 3
"""The constant."""


def area():
    """The function."""


class Box:
    """The class."""

    @property
    def side(self):
        """The property."""
'''


@pytest.fixture
def small_site(tmp_path, monkeypatch, caplog):
    """Builds a few pages under the project's own configuration, and gives the site's folder."""
    caplog.set_level(logging.WARNING)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    shutil.copytree(ROOT / "manual", tmp_path / "manual")
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    for folder in ("docs", "notebooks"):
        (tmp_path / folder).mkdir()
    outputs = [
        nbformat.v4.new_output("stream", text="x < 3"),
        nbformat.v4.new_output("display_data", {"image/png": base64.b64encode(PICTURE).decode()}),
    ]
    cells = [
        nbformat.v4.new_markdown_cell("# A study\n\nAfter Ge et al. (2014). [More](../docs/a.md)."),
        nbformat.v4.new_code_cell("raise SystemExit", outputs=outputs),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "notebooks/study.ipynb")
    nav = ["README.md", "docs/a.md", "notebooks/README.md", "notebooks/study.ipynb"]
    hooks = ["pages", "notebooks", "api", "mathematics"]

    def build_site(readme="", toy=TOY, files=()):
        texts = {"README.md": f"# Start\n\n{readme}\n", "docs/a.md": "# A\n\n## R-hat, and σ\n"}
        for name, text in (texts | {"toy_package.py": toy} | dict(files)).items():
            (tmp_path / name).write_text(text, "utf-8")
        config = load_config(
            str(tmp_path / "mkdocs.yml"),
            nav=[*nav, "reference/toy_package.md"],
            hooks=[f"manual/{hook}.py" for hook in hooks],
        )
        build(config)
        return tmp_path / "site"

    yield build_site
    sys.modules.pop("toy_package", None)


def test_the_links_of_a_git_host_lead_to_the_same_places_in_the_site(small_site):
    links = "[a](docs/a.md#r-hat-and-σ) [b](notebooks) [c](notebooks/study.ipynb) [d](LICENSE)"
    site = small_site(links, files={"LICENSE": "The terms."})
    found = addresses(site / "index.html")
    assert {"docs/a.html#r-hat-and-σ", "notebooks/index.html", "LICENSE.txt"} <= set(found)
    assert (site / "LICENSE.txt").read_text() == "The terms."
    assert not broken_addresses(site)

    notebook = (site / "notebooks/study.html").read_text("utf-8")
    assert "<pre>x &lt; 3</pre>" in notebook
    assert (site / "notebooks/study/figure-1.png").read_bytes() == PICTURE
    assert "<p>After Ge et al. (2014).</p>" in (site / "notebooks/index.html").read_text("utf-8")
    assert "The property." in (site / "reference/toy_package.html").read_text("utf-8")


def test_formulas_become_mathml_and_code_is_left_alone(small_site):
    site = small_site("Let $a_i < b_i$ and `$HOME/$USER`.\n\n$$\n\\frac{1}{\\sigma}\n$$")
    page = (site / "index.html").read_text("utf-8")
    assert page.count("</math>") == 2 and page.count("<msub>") == 2
    assert 'display="block"><mfrac>' in page
    assert "<code>$HOME/$USER</code>" in page


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"readme": "[a](docs/gone.md)"}, "'docs/gone.md', but the target is not found"),
        ({"readme": "[a](docs/a.md#gone)"}, "does not contain an anchor '#gone'"),
        ({"readme": "![a](docs/gone.png)"}, "'docs/gone.png', but the target is not found"),
        ({"readme": "[a](gone)"}, "unrecognized relative link 'gone'"),
        ({"readme": r"$\sigmma$"}, r"the formula \sigmma cannot be set"),
        ({"files": {"docs/new.md": "# New"}}, "docs/new.md"),
        ({"toy": TOY.replace('"""The function."""', "pass")}, "toy_package.area has no docstring"),
        ({"toy": TOY.replace('"""The class."""', "")}, "toy_package.Box has no docstring"),
        ({"toy": TOY.replace('"""The property."""', "pass")}, "Box.side has no docstring"),
        ({"toy": TOY.replace('"""The constant."""', "")}, "toy_package.LIMIT has no docstring"),
    ],
    ids=[
        "page",
        "anchor",
        "picture",
        "folder",
        "formula",
        "navigation",
        "function",
        "class",
        "property",
        "constant",
    ],
)
def test_one_fault_fails_the_build(small_site, caplog, fault, message):
    with pytest.raises(Abort, match="Aborted with 1 warnings"):
        small_site(**fault)
    assert message in caplog.text


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


@pytest.mark.thorough
def test_the_site_has_every_file_that_its_pages_name(site):
    assert not broken_addresses(site)


@pytest.mark.thorough
def test_the_references_have_the_options_that_are_declared_elsewhere(site):
    commands = (site / "reference/commands.html").read_text("utf-8")
    for command in [*registry.COMMANDS, *(f"fit {model}" for model in registry.MODELS)]:
        assert f"Usage: numpyro-models {command} " in commands
    lesion = (site / "reference/numpyro_models.lesion.html").read_text("utf-8")
    assert "<code>max_time</code>" in lesion and "<code>voxel_size</code>" in lesion


@pytest.mark.thorough
def test_the_search_works_from_a_folder_and_nothing_is_fetched(site):
    chromium = shutil.which("chromium")
    if chromium is None:
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((site / "index.html").as_uri())
        page.get_by_role("textbox", name="Search").press_sequentially("permutation_test")
        result = page.locator(".md-search-result__link[href*='numpyro_models.lesion.html']").first
        expect(result).to_be_visible(timeout=60_000)
        page.goto((site / "docs/lesion.html").as_uri())
        expect(page.locator("math").first).to_be_visible()
    assert {urlsplit(url).scheme for url in requests} <= {"file", "blob", "data"}


def addresses(page, attributes=("href", "src")):
    """What a page links to or loads."""
    found = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, pairs: found.extend(v for k, v in pairs if k in attributes)
    parser.feed(page.read_text("utf-8"))
    return [unquote(address) for address in found]


def broken_addresses(site):
    """The files that are named but absent, and those that would be loaded from the network."""
    broken = []
    for page in set(site.rglob("*.html")) - {site / "404.html"}:  # which is for a server's root
        for url in map(urlsplit, set(addresses(page))):
            if not url.scheme and not (page.parent / url.path).exists():
                broken.append((page.name, url.path))
        broken += [(page.name, url) for url in addresses(page, ["src"]) if url.startswith("http")]
    return broken
