"""Small control problems, written in a line."""

import epidsl


def scalar(end, first, rate, block, parameters="u = 0", more=""):
    return epidsl.loads(f"""
        time 0 to {end} step {end / 100}
        parameters {{ {parameters} }}
        variables {{ x = {first} }}
        equations {{ x' = {rate} }}
        {more}
        control {{ {block} }}
    """)


def cart(end, position, speed, block):
    return epidsl.loads(f"""
        time 0 to {end} step {end / 100}
        parameters {{ u = 0 }}
        variables {{ x = {position}; y = {speed} }}
        equations {{ x' = y; y' = u }}
        control {{ {block} }}
    """)


def sir(block, parameters="", more="", contact="beta"):
    return epidsl.loads(f"""
        time 0 to 200 days
        parameters {{ u = 0; beta = 0.3; gamma = 0.1; N = 1; beds = 0.05 * N; {parameters} }}
        compartments {{ S = 0.999 * N; I = 0.001 * N; R }}
        infected I
        flows {{ infection: S -> I at (1 - u) * {contact} * I / N; I -> R at gamma }}
        {more}
        control {{ {block} }}
    """)


REGULATOR = scalar(1, 1, "u", "choose u; minimize integral(x^2 + w * u^2)", "u = 0; w = 1")
GROWTH = scalar(
    3.3, 1, "a * u * x", "choose u in [0, 1]; maximize integral((1 - u) * x)", "u = 0; a = 1"
)
BEDS = sir("choose u in [0, most]; minimize integral(u^2); subject to I <= beds", "most = 0.9")
