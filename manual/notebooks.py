"""The MkDocs hook that shows each notebook with its stored output, and makes their gallery."""

import base64
import html
import re
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from nbformat import NotebookNode

GALLERY = """# Notebooks

Each notebook is shown with its stored output. The foot of its page links to the file, for Jupyter.

<div class="grid cards gallery" markdown>

{cards}

</div>
"""
PICTURES = {"image/png": "png", "image/jpeg": "jpg"}
COLOUR_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class NotebookPage(File):
    """A page that keeps the name NAME.ipynb, by which the other pages link to it."""

    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> None:
    cards = []
    paths = Path(config.config_file_path).parent.glob("notebooks/*.ipynb")
    for path in sorted(paths, key=lambda path: repr(config.nav).find(f"/{path.name}")):
        notebook = nbformat.read(path, as_version=4)
        text, pictures = as_markdown(notebook, path.stem)
        download = f"{path.stem}/{path.name}"
        text += f'\n\n[Download this notebook]({download}){{ .md-button download="{path.name}" }}\n'
        files.append(NotebookPage.generated(config, f"notebooks/{path.name}", content=text))
        for name, content in (pictures | {download: path.read_bytes()}).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
        cards.append(card(notebook, path.name, list(pictures)))
    gallery = GALLERY.format(cards="\n\n".join(cards))
    files.append(File.generated(config, "notebooks/README.md", content=gallery))


def as_markdown(notebook: NotebookNode, folder: str) -> tuple[str, dict[str, bytes]]:
    """The notebook as a page, and the pictures that the page expects in `folder`."""
    blocks = []
    pictures: dict[str, bytes] = {}
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
        elif cell.cell_type == "code":
            blocks.append(f"````python\n{cell.source}\n````")
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            kind = next((kind for kind in PICTURES if kind in data), None)
            if output.output_type == "error":
                raise PluginError(f"The notebook {folder} stores an error: {output.ename}.")
            if kind:
                name = f"{folder}/figure-{len(pictures) + 1}.{PICTURES[kind]}"
                pictures[name] = base64.b64decode(data[kind])
                blocks.append(f"![Figure {len(pictures)} of the notebook]({name})")
            elif "text/markdown" in data:
                blocks.append(data["text/markdown"])
            elif "text/html" in data:
                table = re.sub(r"<style scoped>.*?</style>", "", data["text/html"], flags=re.DOTALL)
                blocks.append(output_block(table.replace(' border="1" class="dataframe"', "")))
            elif text := output.get("text") or data.get("text/plain"):
                blocks.append(output_block(f"<pre>{html.escape(COLOUR_CODES.sub('', text))}</pre>"))
    return "\n\n".join(blocks), pictures


def output_block(content: str) -> str:
    return f'<div class="output" data-search-exclude>{content}</div>'


def card(notebook: NotebookNode, name: str, pictures: list[str]) -> str:
    """The gallery's entry: the notebook's first picture, its title and its first sentence."""
    opening = re.match(
        r"# (.+)\n+((?s:.+?))(?:(?<!et al)[.?](?=\s)|\n\n|$)", notebook.cells[0].source
    )
    if opening is None or not pictures:
        raise PluginError(
            f"For the gallery, {name} needs a title, a sentence and a stored picture."
        )
    title = opening[1]
    sentence = " ".join(opening[0].removeprefix(f"# {title}").split())
    return f"-   [![]({pictures[0]}) **{title}**]({name})\n\n    {sentence}"
