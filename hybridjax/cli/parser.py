"""The commands and their flags. Nothing heavy is imported, so `--help` answers at once."""

import argparse
from pathlib import Path
from typing import NoReturn, TypeAlias

from .. import __version__
from .shared_flags import (
    add_data_flags,
    add_draws_flag,
    add_forecast_flags,
    add_reading_flags,
    add_repeated,
    add_study_flags,
    add_worker_flags,
)

SOURCES = ("cantin2022", "silva2021", "banos2015", "silva2022", "doussin2021")


_Commands: TypeAlias = "argparse._SubParsersAction[_Parser]"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hybridjax: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hybridjax",
        description="Simulate, sweep and fit epidemics that people respond to.",
        allow_abbrev=False,  # a new flag must never break an abbreviation
    )
    parser.add_argument("--version", action="version", version=f"hybridjax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_demo(commands)
    _add_simulate(commands)
    _add_sweep(commands)
    _add_compare(commands)
    _add_optimize(commands)
    _add_atlas(commands)
    _add_sobol(commands)
    _add_topology(commands)
    _add_analyze(commands)
    _add_fit(commands)
    _add_forecast(commands)
    _add_backtest(commands)
    _add_project(commands)
    _add_reproduce(commands)
    _add_data(commands)
    _add_studies(commands)
    _add_datasets(commands)
    _add_init(commands)
    return parser


def _command(commands: _Commands, name: str, run: str, purpose: str) -> argparse.ArgumentParser:
    """`run` names a module of this package and its function, which `main` imports and calls."""
    sentence = f"{purpose[0].upper()}{purpose[1:]}."
    parser = commands.add_parser(name, help=purpose, description=sentence, allow_abbrev=False)
    parser.set_defaults(run=run, command=name)
    return parser


def _add_demo(commands: _Commands) -> None:
    parser = _command(commands, "demo", "demo.run", "take a short tour")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("out/demo"),
        metavar="DIR",
        help="where to write (out/demo)",
    )


def _add_simulate(commands: _Commands) -> None:
    parser = _command(commands, "simulate", "simulate.run", "run a study")
    add_study_flags(parser)
    _add_replicates_flag(parser, "also run N seeds, for quantile bands")
    add_draws_flag(parser, "also run each of these joint draws, for quantile bands")
    add_worker_flags(parser)


def _add_sweep(commands: _Commands) -> None:
    parser = _command(
        commands, "sweep", "sweep.run", "run a study over a grid, a sample or a table of values"
    )
    add_study_flags(parser)
    add_repeated(parser, "--vary", "KEY=LO:HI:N", "N even values of a key, or a list as KEY=A,B,C")
    parser.add_argument(
        "--design", choices=["grid", "lhs", "sobol"], help="lhs and sobol sample --vary KEY=LO:HI"
    )
    parser.add_argument("--samples", type=int, metavar="N", help="how many scenarios they take")
    parser.add_argument(
        "--scenarios",
        metavar="FILE",
        help="a CSV, TSV or xlsx file: a column a key, a row a scenario",
    )
    parser.add_argument(
        "--precision",
        choices=["float64", "float32"],
        help="of each scenario's first solve (float64)",
    )
    add_draws_flag(parser, "run each scenario with all these draws, and give means and intervals")
    _add_replicates_flag(parser, "likewise over N futures, each with its own chance")
    parser.add_argument(
        "--trajectories", type=int, metavar="N", help="also keep each compartment at N times"
    )
    add_worker_flags(parser)


def _add_compare(commands: _Commands) -> None:
    parser = _command(commands, "compare", "compare.run", "compare named scenarios, draw by draw")
    add_study_flags(parser)
    parser.add_argument(
        "--scenarios", metavar="FILE", help="a row a scenario: a column `name`, and a column a key"
    )
    add_draws_flag(parser, "run every scenario with each of these joint draws")
    _add_replicates_flag(parser, "runs of each, if they are random")
    add_worker_flags(parser)


def _add_replicates_flag(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--replicates", type=int, metavar="N", help=purpose)


def _add_sobol(commands: _Commands) -> None:
    parser = _command(commands, "sobol", "sobol.run", "find which values the outcomes depend on")
    add_study_flags(parser)
    add_repeated(parser, "--vary", "KEY=LO:HI", "a key, and the range in which it may lie")
    parser.add_argument("--samples", type=int, metavar="N", help="a power of two (1024)")


def _add_optimize(commands: _Commands) -> None:
    parser = _command(
        commands, "optimize", "optimize.run", "find the values of lowest cost, under constraints"
    )
    add_study_flags(parser)
    add_repeated(
        parser, "--vary", "KEY=LO:HI", "a key to search, or KEY.* for each entry of a list"
    )
    parser.add_argument(
        "--peak-cap", type=float, metavar="N", help="the most infected allowed at once"
    )
    _add_goal_flags(parser)
    add_draws_flag(parser, "minimise the mean over these joint draws")
    parser.add_argument(
        "--probability",
        type=float,
        metavar="P",
        help="each constraint holds in this share of futures",
    )
    parser.add_argument("--joint", action="store_true", help="all hold at once in that share")
    _add_replicates_flag(parser, "the futures on which each point is run (by the model's size)")
    parser.add_argument(
        "--fresh-draws", metavar="FILE", help="others to test on (a fit's own, beside its draws)"
    )
    add_worker_flags(parser)


def _add_atlas(commands: _Commands) -> None:
    parser = _command(
        commands, "atlas", "atlas.run", "map every outcome that a box of thresholds can give"
    )
    add_study_flags(parser)
    add_repeated(parser, "--vary", "KEY=LO:HI", "a threshold or an off_threshold, and its range")
    _add_goal_flags(parser)
    parser.add_argument("--max-cells", type=int, metavar="N", help="stop at so many (100000)")
    add_worker_flags(parser)


def _add_goal_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--minimize", metavar="TEXT", help="an outcome, or text as for one")
    add_repeated(parser, "--subject-to", "'TEXT <= N'", "a constraint")
    parser.add_argument(
        "--pareto", nargs=2, metavar="TEXT", help="also give the trade-off between two outcomes"
    )


def _add_topology(commands: _Commands) -> None:
    parser = _command(
        commands, "topology", "topology.run", "find which edges of a network to keep open"
    )
    add_study_flags(parser)
    parser.add_argument(
        "--method",
        choices=["auto", "exhaustive", "random", "gradient"],
        help="exhaustive where feasible",
    )
    parser.add_argument(
        "--samples", type=int, metavar="N", help="how many random topologies (1000)"
    )
    add_repeated(parser, "--keep", "'FROM>TO'", "an edge that must stay")
    parser.add_argument(
        "--connected", action="store_true", default=None, help="every region must stay reachable"
    )
    parser.add_argument(
        "--min-traffic", type=float, metavar="SHARE", help="the share of travellers to keep"
    )
    add_worker_flags(parser)


def _add_analyze(commands: _Commands) -> None:
    parser = _command(
        commands, "analyze", "analyze.run", "find R0, equilibria, stability and waves"
    )
    add_study_flags(parser)
    parser.add_argument(
        "--time", metavar="T", help="hold the parameters as they are then (the start)"
    )


def _add_fit(commands: _Commands) -> None:
    parser = _command(commands, "fit", "fit.run", "fit a study, or a bundled model, to data")
    add_data_flags(parser)
    parser.add_argument(
        "--segments",
        metavar="K",
        help="how many intervals to place, or auto (the default with --data)",
    )
    parser.add_argument(
        "--move-breakpoints",
        action="store_true",
        default=None,
        help="fit the study's breakpoints too",
    )
    parser.add_argument(
        "--no-prior",
        dest="prior",
        action="store_false",
        default=None,
        help="turn the weak prior off",
    )
    parser.add_argument(
        "--uncertainty",
        choices=["laplace", "profile", "nuts"],
        help="how intervals are found (laplace)",
    )
    parser.add_argument(
        "--optimizer",
        choices=["gauss-newton", "optax"],
        help="optax is Adam and then L-BFGS (gauss-newton)",
    )
    parser.add_argument(
        "--until", metavar="DATE", help="also write plan.toml, which runs on to this date or time"
    )


def _add_forecast(commands: _Commands) -> None:
    parser = _command(
        commands, "forecast", "forecast.run", "forecast observed series, with intervals"
    )
    add_data_flags(parser)
    parser.add_argument("--horizon", type=float, metavar="DAYS", help="how far ahead (14)")
    add_forecast_flags(parser)


def _add_backtest(commands: _Commands) -> None:
    parser = _command(
        commands, "backtest", "forecast.run_backtest", "score forecasts from past origins"
    )
    add_data_flags(parser)
    parser.add_argument(
        "--horizon", type=float, action="append", metavar="DAYS", help="repeatable (7 and 14)"
    )
    parser.add_argument("--first", metavar="DATE", help="the first origin")
    add_forecast_flags(parser)


def _add_project(commands: _Commands) -> None:
    parser = _command(
        commands,
        "project",
        "project.run",
        "calibrate a town to a region, and project the region from it",
    )
    add_study_flags(parser)


def _add_reproduce(commands: _Commands) -> None:
    parser = _command(
        commands,
        "reproduce",
        "reproduce.run",
        "recompute the claims of the source papers, with a verdict on each",
    )
    parser.add_argument(
        "--source", action="append", choices=SOURCES, help="only this one; repeatable"
    )
    parser.add_argument(
        "--replicates", type=int, default=50, metavar="N", help="of each MicMac experiment (50)"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("out/reproduce"), metavar="DIR", help="(out/reproduce)"
    )


def _add_data(commands: _Commands) -> None:
    parser = _command(commands, "data", "listings.data", "print a series as it is read from a file")
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV or xlsx file")
    add_reading_flags(parser)


def _add_studies(commands: _Commands) -> None:
    _command(commands, "studies", "listings.studies", "list the bundled studies")


def _add_datasets(commands: _Commands) -> None:
    parser = _command(
        commands, "datasets", "listings.datasets", "list the public datasets, or download some"
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="datasets to download, or all")


def _add_init(commands: _Commands) -> None:
    parser = _command(
        commands, "init", "listings.init", "print a commented study file to start from"
    )
    parser.add_argument("study", metavar="STUDY", help="a bundled study")
