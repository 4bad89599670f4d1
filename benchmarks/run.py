"""Every benchmark, or those named, as the Markdown tables of docs/performance.md."""

import compileall
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
TOPICS = {
    "startup": "Start-up",
    "loading": "Loading",
    "simulation": "Trajectories",
    "batches": "Large batches",
    "jax_backend": "The JAX backend",
    "equilibria": "Equilibria",
    "reproduction": "R0",
    "games": "Games",
    "control": "Control",
    "chance": "Chance and space",
    "fitting": "Fits",
    "tables": "Tables",
}


def main(topics: list[str]) -> int:
    for package in ("epidsl", "backends"):  # as an installed wheel would be
        compileall.compile_dir(HERE.parent / package, quiet=1)
    environment = os.environ | {"PYTHONWARNINGS": "ignore"}
    failed = []
    for topic in topics or TOPICS:
        print(f"\n## {TOPICS.get(topic, topic)}\n\n| Work | Ours / peer | Ratio | At most |")
        print("| --- | --- | --- | --- |", flush=True)
        if subprocess.run([sys.executable, HERE / f"{topic}.py"], env=environment).returncode:
            failed.append(topic)
    if failed:
        print(
            f"\nThese failed, or disagreed with their peers: {', '.join(failed)}", file=sys.stderr
        )
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
