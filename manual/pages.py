"""The MkDocs hook that gives the site the repository's layout, so that one link serves in both.

A link to a folder leads to its README, as on a git host. Any other file that a page links to is
copied into the site. What is left unresolved, MkDocs reports as a broken link.
"""

import mimetypes
import posixpath
from pathlib import Path
from urllib.parse import unquote, urlsplit
from xml.etree.ElementTree import Element

from markdown import Extension, Markdown
from markdown.treeprocessors import Treeprocessor
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

PATTERNS = ("*.md", "docs/**/*.md", "docs/images/**/*.*", "datasets/*.md")


class Links(Treeprocessor, Extension):
    """Finds the folders and the files of the repository that the current page links to."""

    page: Page
    files: Files
    site: MkDocsConfig

    def extendMarkdown(self, md: Markdown) -> None:
        md.treeprocessors.register(self, "repository_links", 1)  # MkDocs resolves links at 0

    def run(self, root: Element) -> None:
        for tag, attribute in (("a", "href"), ("img", "src")):
            for element in root.iter(tag):
                url = urlsplit(element.get(attribute, ""))
                if url.scheme or url.netloc or not url.path or url.path.startswith("/"):
                    continue
                folder = posixpath.dirname(self.page.file.src_uri)
                target = posixpath.normpath(posixpath.join(folder, unquote(url.path)))
                if posixpath.normpath(f"{target}/README.md") in self.files.src_uris:
                    readme = posixpath.join(url.path, "README.md")
                    element.set(attribute, url._replace(path=readme).geturl())
                elif target not in self.files.src_uris:
                    self.copy(target)

    def copy(self, target: str) -> None:
        if target.startswith("../") or not (root_of(self.site) / target).is_file():
            return
        file = repository_file(target, self.site)
        kind = mimetypes.guess_type(target)[0] or "text/plain"
        if kind.startswith("text/") and kind != "text/csv":
            file.dest_uri = f"{target}.txt"  # which a browser shows, where it would save LICENSE
        self.files.append(file)


LINKS = Links()


def root_of(config: MkDocsConfig) -> Path:
    return Path(config.config_file_path).parent


def repository_file(path: str, config: MkDocsConfig) -> File:
    return File(path, str(root_of(config)), config.site_dir, config.use_directory_urls)


def on_config(config: MkDocsConfig) -> None:
    config.markdown_extensions.append(LINKS)


def on_files(files: Files, config: MkDocsConfig) -> None:
    root = root_of(config)
    for pattern in PATTERNS:
        for path in sorted(root.glob(pattern)):
            files.append(repository_file(path.relative_to(root).as_posix(), config))


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> None:
    LINKS.page = page
    LINKS.files = files
    LINKS.site = config
