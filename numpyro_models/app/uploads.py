"""What a visitor may upload, and where it is kept."""

import re
import tempfile
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from numpyro_models.errors import InputError

MAX_MB = 30
MAX_UNPACKED_MB = 300

_CONTROLS = {
    "timing=": "",
    "(floor|summary|window|timing|channel|sheet|projection)": r"the \1 (under Signal)",
    r"column (\w+)=NAME": r"the menu \1 (under Columns)",
    "(response|field)": r"the \1 (under Model)",
    "(formula|random)": "the menus under Effects",
    "active": "The amplitude of the active area",
    "threshold": "The amplitude",
}


@dataclass(frozen=True, eq=False)
class Source:
    """One visitor's table, and the name that they know it by."""

    table: Path | pd.DataFrame
    name: str

    def named(self, message: str) -> str:
        """A message of the library's, with the page's controls for flags and no server path."""
        for flag, control in _CONTROLS.items():
            message = re.sub(f"--{flag}", control, message)
        ours = str(self.table) if isinstance(self.table, Path) else "The DataFrame"
        return message.replace(ours, self.name)


def accept(upload: Mapping[str, Any]) -> Source:
    """Check Shiny's record of an upload, which the browser could have written itself."""
    path = Path(upload["datapath"]).resolve()
    # Shiny gives each visit a folder with a random name, and removes it when the visit ends.
    visit, temporary = path.parent.parent, Path(tempfile.gettempdir()).resolve()
    if not (visit.parent == temporary and visit.name.startswith("fileupload-") and path.is_file()):
        raise InputError("The upload did not arrive. Choose the file again.")
    if zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as book:
                unpacked = sum(member.file_size for member in book.infolist())
        except zipfile.BadZipFile:
            unpacked = 0  # the reader says what is wrong with it
        if unpacked > MAX_UNPACKED_MB * 2**20:
            raise InputError(
                f"{upload['name']} unpacks to over {MAX_UNPACKED_MB} MB. Keep only the sheet with "
                "the pulses."
            )
    return Source(path, str(upload["name"]))


def limit_size(app: ASGIApp) -> ASGIApp:
    """Refuse a large request before any of it is stored. Shiny sets no limit of its own."""

    async def limited(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            headers = Headers(scope=scope)
            size = int(headers.get("content-length", 0))
            if size > MAX_MB * 2**20 or "transfer-encoding" in headers:
                refusal = PlainTextResponse(f"The file is over the limit of {MAX_MB} MB.", 413)
                return await refusal(scope, receive, send)
        return await app(scope, receive, send)

    return limited
