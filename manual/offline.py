"""The MkDocs hook that makes the search work when the site is opened from a folder.

There a browser lets a page load scripts, but neither read a file nor start a worker from one. So
the index and the search's worker are both written into scripts. The theme's own offline plugin
does as much with a script that it fetches from the network.
"""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig

SCRIPT = "search/from_folder.js"
WORKER = """if (location.protocol === "file:") {
  const source = URL.createObjectURL(new Blob([%s], {type: "text/javascript"}));
  window.Worker = class extends Worker { constructor() { super(source); } };
}
"""


def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [SCRIPT]  # the theme loads these before its own script


def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.js")
    (site / SCRIPT).write_text(WORKER % json.dumps(worker.read_text("utf-8")), "utf-8")
