"""Redraw the gallery from the commands on its page: `python docs/gallery/redraw.py [NAME ...]`."""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path

from PIL import Image

from epidsl.cli import run

FOLDER = Path(__file__).resolve().parent
WIDTH, COLOURS = 1000, 128


def redraw(commands: list[str], picture: str) -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for command in commands:
            with contextlib.redirect_stdout(io.StringIO()):
                if run(shlex.split(command)):
                    sys.exit(f"This failed: epidsl {command}")
        with Image.open(picture) as full:
            small = full.convert("RGB")
    small.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    few = small.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    few.save(FOLDER / picture, optimize=True)


if __name__ == "__main__":
    page = FOLDER.with_suffix(".md").read_text("utf-8")
    for block in re.findall(r"```console\n(.*?)```", page, re.DOTALL):
        made = re.search(r"-o (\w+)\.png", block)
        if made and made[1] in (sys.argv[1:] or [made[1]]):
            redraw(re.findall(r"^\$ epidsl (.*)", block, re.MULTILINE), f"{made[1]}.png")
