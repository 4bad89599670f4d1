"""Redraw the papers' figures: `python -m papers FOLDER [NAME ...]`."""

import importlib
import pkgutil
import sys
from pathlib import Path


def main(folder: str = "figures", *names: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    for name in names or [module.name for module in modules if not module.name.startswith("_")]:
        print(f"Drawing {name}", file=sys.stderr)
        importlib.import_module(f"papers.{name}").draw(Path(folder))


main(*sys.argv[1:])
