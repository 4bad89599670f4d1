"""Loading models: start-up, growth with length and with indices, and refusals past a limit."""

from __future__ import annotations

import sys
from functools import partial

from epidsl.language import Source, compile_model
from harness import cold, report, report_value, seconds

COMPILE = "from epidsl.language import Source, compile_model, diagnose\n"
PAST_A_LIMIT = {
    "`index i = 1..10^12`": "'index i = 1..10^12'",
    "`step 1e-12`": "'time 0 to 1 step 1e-12'",
    "100,000 nested brackets": "'let x = ' + '(' * 100_000 + '1' + ')' * 100_000",
    "a file of 50 MB": "'let x = 1' + ' + 1' * 12_500_000",
}


def long_model(lines: int) -> str:
    towns = range(lines // 5)
    blocks = {
        "parameters": [f'beta{n} = 0.3 in [0, 1] "transmission in town {n}"' for n in towns],
        "compartments": [f"S{n} = 99; I{n} = 1" for n in towns],
        "flows": [f"S{n} -> I{n} at beta{n} * I{n} / N{n}\nI{n} -> S{n} at 0.1" for n in towns],
    }
    lets = [f"let N{n} = S{n} + I{n}" for n in towns]
    return "\n".join(
        lets + ["\n".join([f"{name} {{", *rows, "}"]) for name, rows in blocks.items()]
    )


def wide_model(groups: int) -> str:
    return f"""
    index age = 1..{groups}; index region = 1..{groups}
    compartments {{ S[age, region] = 99; E[age, region]; I[age, region] = 1; R[age, region] }}
    let force[r in region] = sum(I[a, r + d] for a in age, d in -1..1) / 100
    flows {{
      S[a, r] -> E[a, r] at force[r]; E[a, r] -> I[a, r] at 0.5; I[a, r] -> R[a, r] at 0.2
      S[a, r] -> S[a + 1, r] at 0.01
    }}"""


def compiling(text: str) -> float:
    return seconds(partial(compile_model, Source(text)))


def main() -> None:
    start, _ = cold([sys.executable, "-c", f"{COMPILE}compile_model(Source({long_model(50)!r}))"])
    numpy, _ = cold([sys.executable, "-c", "import numpy"])
    report("Start and compile 50 lines", start, numpy, "importing NumPy", None)
    short = compiling(long_model(500))
    report_value("Compile 500 lines", short * 1e3, "ms", 100)
    report("Compile 5,000 lines", compiling(long_model(5000)), short, "500 lines", 13)
    wide, narrow = compiling(wide_model(100)), compiling(wide_model(3))
    report("Compile 100 ages by 100 regions", wide, narrow, "3 by 3", 1.5)
    for name, text in PAST_A_LIMIT.items():
        script = f"{COMPILE}assert diagnose(Source({text}))[0].code == 'E503'"
        time, memory = cold([sys.executable, "-c", script], repeats=1)
        report_value(f"Refuse {name}: time", time, "s", 2)
        report_value(f"Refuse {name}: memory", memory, "GB", 0.5)


if __name__ == "__main__":
    main()
