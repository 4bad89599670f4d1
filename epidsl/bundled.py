"""The models that come with the package."""

from __future__ import annotations

import os
import re
from pathlib import Path


def folder() -> Path:
    """A wheel holds them inside the package, and a checkout beside it."""
    package = Path(__file__).parent
    return package / "models" if (package / "models").is_dir() else package.parent / "models"


def bundled_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder().glob("*.epi"))}


def title_of(path: Path) -> str:
    found = re.search(r'^model "(.*)"', path.read_text("utf-8"), re.MULTILINE)
    return found[1] if found else ""


def find_model(path: Path) -> Path:
    """The user's own file if there is one, with or without its ending; else a bundled model."""
    if os.path.isfile(path):
        return path
    if os.path.isfile(with_ending := Path(f"{path}.epi")):
        return with_ending
    return bundled_models().get(str(path), path)
