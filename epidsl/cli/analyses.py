"""The options that are each analysis command's own. `running` adds the shared ones."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, TypeAlias

from typer import Argument, Option

from epidsl.cli.values import names, number, pairs
from epidsl.errors import EpiError

Engine: TypeAlias = dict[str, Any]

Runs = Annotated[int | None, Option(metavar="N", help="The number of random runs.")]
Seed = Annotated[int | None, Option(metavar="N", help="Makes random results repeatable.")]
Period = Annotated[float | None, Option(help="The period of seasonal rates.")]
Choose = Annotated[list[str] | None, Option(metavar="NAME", help="The strategies in play.")]
Data = Annotated[
    Path | None, Option(metavar="FILE", help="A table to use in place of the model's.")
]
Parameter = Annotated[str, Argument(metavar="PARAMETER")]


def solve(model: Any, engine: Engine, runs: Runs = None, seed: Seed = None) -> Any:
    """Everything that the file calls for."""
    return model.solve(runs=runs, seed=seed, **engine)


def simulate(
    model: Any,
    engine: Engine,
    runs: Runs = None,
    seed: Seed = None,
    jumps: Annotated[
        str | None, Option(help="exact or leap: flows move whole individuals.")
    ] = None,
    random: Annotated[
        list[str] | None, Option(metavar="KIND", help="Only some of chance, draws, noise.")
    ] = None,
    keep: Annotated[
        list[str] | None, Option(metavar="NAME", help="The only names to store.")
    ] = None,
    times: Annotated[str | None, Option(metavar="A,B,C", help="The output times.")] = None,
    rtol: Annotated[float | None, Option(help="The relative tolerance.")] = None,
    dt: Annotated[float | None, Option(help="The step for noise and leaps.")] = None,
    rt: Annotated[bool, Option("--rt", help="Add the effective reproduction number.")] = False,
) -> Any:
    """Trajectories."""
    grid = None if times is None else [number("--times", time) for time in times.split(",")]
    chance = {"runs": runs, "seed": seed, "jumps": jumps, "random": names(random), "dt": dt}
    return model.simulate(grid, keep=names(keep), rtol=rtol, Rt=rt, **chance, **engine)


def equilibria(model: Any, engine: Engine) -> Any:
    """Every steady state, and its stability."""
    return model.equilibria(**engine)


def r0(model: Any, engine: Engine, period: Period = None) -> Any:
    """The basic reproduction number."""
    return model.r0(period, **engine)


def threshold(model: Any, engine: Engine, parameter: Parameter, period: Period = None) -> Any:
    """The value of a parameter at which R0 is 1."""
    return model.threshold(parameter, period=period, **engine)


def bifurcation(
    model: Any,
    engine: Engine,
    parameter: Parameter,
    low: Annotated[float, Argument(metavar="LOW")],
    high: Annotated[float, Argument(metavar="HIGH")],
) -> Any:
    """The branches of steady states as a parameter varies."""
    return model.bifurcation(parameter, low, high, **engine)


def nash(model: Any, engine: Engine, choose: Choose = None) -> Any:
    """Every Nash equilibrium."""
    return model.nash(names(choose), **engine)


def optimum(model: Any, engine: Engine, choose: Choose = None) -> Any:
    """The social optimum."""
    return model.optimum(names(choose), **engine)


def control(
    model: Any,
    engine: Engine,
    method: Annotated[str, Option(help="auto, or sweep for the forward-backward sweep.")] = "auto",
) -> Any:
    """The optimal control."""
    return model.control(method=method, **engine)


def fit(
    model: Any,
    engine: Engine,
    data: Data = None,
    priors: Annotated[bool, Option(help="Whether priors count.")] = True,
    starts: Annotated[
        int | None, Option(metavar="N", help="How many first guesses to try.")
    ] = None,
    seed: Seed = None,
) -> Any:
    """Estimates from data."""
    return model.fit(data, priors=priors, starts=starts, seed=seed, **engine)


def sample(
    model: Any,
    engine: Engine,
    draws: Annotated[int, Option(help="Draws to keep from each chain.")] = 1000,
    chains: int = 4,
    warmup: Annotated[int | None, Option(help="Draws to spend on tuning.")] = None,
    seed: Seed = None,
    data: Data = None,
) -> Any:
    """Draws from the posterior."""
    return model.sample(draws, chains, seed, warmup=warmup, data=data, backend=engine["backend"])


def sensitivity(
    model: Any,
    engine: Engine,
    analysis: Annotated[str, Argument(metavar="ANALYSIS", help="Such as r0 or nash.")] = "r0",
    output: Annotated[str | None, Argument(metavar="[OUTPUT]", help="Such as R0 or I.")] = None,
    method: Annotated[str, Option(help="local, sobol or prcc.")] = "local",
    parameters: Annotated[
        list[str] | None, Option("--parameter", metavar="NAME", help="The only ones to vary.")
    ] = None,
    ranges: Annotated[
        list[str] | None, Option("--range", metavar="NAME=LOW:HIGH", help="For sobol and prcc.")
    ] = None,
    samples: Annotated[int | None, Option(metavar="N", help="For sobol and prcc.")] = None,
    seed: Seed = None,
    index: Annotated[int | None, Option(help="Which of several equilibria, from 0.")] = None,
    choose: Choose = None,
    period: Period = None,
    parameter: Annotated[
        str | None, Option("--threshold-of", metavar="NAME", help="For the analysis threshold.")
    ] = None,
) -> Any:
    """How an output responds to each parameter."""
    spans = {name: _span(name, text) for name, text in pairs("--range", ranges).items()}
    passed = {"index": index, "choose": names(choose), "period": period, "parameter": parameter}
    options = {name: value for name, value in passed.items() if value is not None}
    design = {"method": method, "ranges": spans or None, "samples": samples, "seed": seed}
    return model.sensitivity(
        analysis, output, parameters=names(parameters), **design, **options, **engine
    )


def _span(name: str, text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise EpiError(f"--range needs {name}=LOW:HIGH, not `{text}`.")
    return number(name, low), number(name, high)


COMMANDS = (
    solve,
    simulate,
    equilibria,
    r0,
    threshold,
    bifurcation,
    nash,
    optimum,
    control,
    fit,
    sample,
    sensitivity,
)
