"""The commands and their flags. Nothing heavy is imported, so `--help` answers at once."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

SOURCES = ("cantin2022", "silva2021", "banos2015", "silva2022", "doussin2021")


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(
            *args, allow_abbrev=False, **kwargs
        )  # a new flag must never break an abbreviation

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hybridjax: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hybridjax", description="Simulate, sweep and fit epidemics that people respond to."
    )
    parser.add_argument("--version", action="version", version=f"hybridjax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=purpose, description=purpose[0].upper() + purpose[1:] + "."
        )
        sub.set_defaults(run=run, command=name)
        return sub

    sub = command("demo", "demo.run", "take a short tour")
    sub.add_argument(
        "--out",
        type=Path,
        default=Path("out/demo"),
        metavar="DIR",
        help="where to write (out/demo)",
    )

    sub = _study_flags(command("simulate", "simulate.run", "run a study"))
    sub.add_argument(
        "--replicates", type=int, metavar="N", help="also run N seeds, for quantile bands"
    )
    _worker_flags(sub)

    sub = _study_flags(
        command("sweep", "sweep.run", "run a study over a grid, a sample or a table of values")
    )
    _repeated(sub, "--vary", "KEY=LO:HI:N", "N even values of a key, or a list as KEY=A,B,C")
    sub.add_argument(
        "--design", choices=["grid", "lhs", "sobol"], help="lhs and sobol sample --vary KEY=LO:HI"
    )
    sub.add_argument("--samples", type=int, metavar="N", help="how many scenarios they take")
    sub.add_argument(
        "--scenarios",
        metavar="FILE",
        help="a CSV, TSV or xlsx file: a column a key, a row a scenario",
    )
    sub.add_argument(
        "--precision",
        choices=["float64", "float32"],
        help="of each scenario's first solve (float64)",
    )
    _worker_flags(sub)

    sub = _study_flags(
        command("optimize", "optimize.run", "find the thresholds and steps of lowest cost")
    )
    _repeated(sub, "--vary", "KEY=LO:HI", "a key to search, or KEY.* for one value a region")
    sub.add_argument(
        "--peak-cap", type=float, metavar="N", help="the most infected allowed at once"
    )

    sub = _study_flags(
        command("topology", "topology.run", "find which edges of a network to keep open")
    )
    sub.add_argument(
        "--method",
        choices=["auto", "exhaustive", "random", "gradient"],
        help="exhaustive where feasible",
    )
    sub.add_argument("--samples", type=int, metavar="N", help="how many random topologies (1000)")
    _repeated(sub, "--keep", "'FROM>TO'", "an edge that must stay")
    sub.add_argument(
        "--connected", action="store_true", default=None, help="every region must stay reachable"
    )
    sub.add_argument(
        "--min-traffic", type=float, metavar="SHARE", help="the share of travellers to keep"
    )
    _worker_flags(sub)

    sub = _study_flags(
        command("analyze", "analyze.run", "find R0, equilibria, stability and waves")
    )
    sub.add_argument(
        "--time", type=float, metavar="T", help="hold the parameters as they are then (the start)"
    )

    sub = _data_flags(command("fit", "fit.run", "fit a study, or a bundled model, to data"))
    sub.add_argument(
        "--segments",
        metavar="K",
        help="how many intervals to place, or auto (the default with --data)",
    )
    sub.add_argument(
        "--move-breakpoints",
        action="store_true",
        default=None,
        help="fit the study's breakpoints too",
    )
    sub.add_argument(
        "--no-prior",
        dest="prior",
        action="store_false",
        default=None,
        help="turn the weak prior off",
    )
    sub.add_argument(
        "--uncertainty", choices=["laplace", "nuts"], help="how intervals are found (laplace)"
    )

    sub = _data_flags(
        command("forecast", "forecast.run", "forecast observed series, with intervals")
    )
    sub.add_argument("--horizon", type=float, metavar="DAYS", help="how far ahead (14)")

    sub = _data_flags(
        command("backtest", "forecast.run_backtest", "score forecasts from past origins")
    )
    sub.add_argument(
        "--horizon", type=float, action="append", metavar="DAYS", help="repeatable (7 and 14)"
    )

    _study_flags(
        command(
            "project", "project.run", "calibrate a town to a region, and project the region from it"
        )
    )

    sub = command(
        "reproduce",
        "reproduce.run",
        "recompute the claims of the source papers, with a verdict on each",
    )
    sub.add_argument("--source", action="append", choices=SOURCES, help="only this one; repeatable")
    sub.add_argument(
        "--replicates", type=int, default=50, metavar="N", help="of each MicMac experiment (50)"
    )
    sub.add_argument(
        "--out", type=Path, default=Path("out/reproduce"), metavar="DIR", help="(out/reproduce)"
    )

    sub = command("data", "listings.data", "print a series as it is read from a file")
    sub.add_argument("file", metavar="FILE", help="a CSV, TSV or xlsx file")
    _reading_flags(sub)

    command("studies", "listings.studies", "list the bundled studies")
    sub = command("datasets", "listings.datasets", "list the public datasets, or download some")
    sub.add_argument("names", nargs="*", metavar="NAME", help="datasets to download, or all")
    sub = command("init", "listings.init", "print a commented study file to start from")
    sub.add_argument("study", metavar="STUDY", help="a bundled study")
    return parser


def _repeated(parser: Any, flag: str, metavar: str, purpose: str) -> None:
    parser.add_argument(
        flag, action="append", default=[], metavar=metavar, help=f"{purpose}; repeatable"
    )


def _study_flags(parser: argparse.ArgumentParser, nargs: Any = None) -> argparse.ArgumentParser:
    parser.add_argument(
        "study",
        nargs=nargs,
        metavar="STUDY",
        help="a TOML file, or a name from 'hybridjax studies'",
    )
    _repeated(parser, "--set", "KEY=VALUE", "override a key of the study")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write tables, summary.json and report.html here"
    )
    return parser


def _worker_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="threads (one a core)")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask cluster, such as tcp://head:8786"
    )


def _data_flags(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    _study_flags(parser, "?")
    group = parser.add_argument_group("your own data, with or without a study")
    group.add_argument("--data", dest="file", metavar="FILE", help="a CSV, TSV or xlsx file")
    group.add_argument("--population", type=float, metavar="N", help="needed without a study")
    group.add_argument(
        "--model", help="without a study: sairp (the default), sir, seir, sird or hospital"
    )
    group.add_argument(
        "--observe", choices=["active", "daily", "cumulative"], help="what the series counts"
    )
    group.add_argument(
        "--loss", choices=["auto", "squared", "log", "poisson", "negative-binomial"], help="(auto)"
    )
    _reading_flags(parser)
    return parser


def _reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    _repeated(group, "--column", "C", "the column of values; several are added up")
    _repeated(group, "--where", "COLUMN=VALUE", "keep only these rows")
    group.add_argument("--start", metavar="DATE", help="the first date to keep")
    group.add_argument("--end", metavar="DATE", help="the last date to keep")
    group.add_argument(
        "--sum", dest="sum_rows", action="store_true", help="add up rows that share a date"
    )
    group.add_argument("--date-column", metavar="C", help="the column of dates, if it is not found")
    group.add_argument(
        "--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 01/02/2020"
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help=". or , for numbers such as 1.234"
    )
    group.add_argument("--encoding", help="such as cp1250, if names come out wrong")
    group.add_argument("--sheet", help="the sheet of a workbook")
