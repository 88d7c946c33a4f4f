"""The flags that several commands take."""

import argparse
from pathlib import Path


def add_repeated(parser: argparse._ActionsContainer, flag: str, metavar: str, purpose: str) -> None:
    parser.add_argument(
        flag, action="append", default=[], metavar=metavar, help=f"{purpose}; repeatable"
    )


def add_study_flags(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    parser.add_argument(
        "study",
        nargs="?" if optional else None,
        metavar="STUDY",
        help="a TOML file, or a name from 'hybridjax studies'",
    )
    add_repeated(parser, "--set", "KEY=VALUE", "override a key of the study")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write tables, summary.json and report.html here"
    )


def add_draws_flag(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--draws", metavar="FILE", help=f"{purpose}, as in a fit's draws.csv")


def add_worker_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="threads (one a core)")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask cluster, such as tcp://head:8786"
    )


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    add_study_flags(parser, optional=True)
    group = parser.add_argument_group("your own data, with or without a study")
    group.add_argument("--data", dest="file", metavar="FILE", help="a CSV, TSV or xlsx file")
    add_repeated(
        group,
        "--series",
        "COLUMN=QUANTITY",
        "what a column counts: cases, deaths, admissions, hospital, icu or active",
    )
    group.add_argument("--by", metavar="C", help="the column of regions, to fit them together")
    group.add_argument(
        "--population",
        metavar="N",
        help="needed without a study; with --by, of each region, or a file",
    )
    group.add_argument(
        "--generation-time", type=float, metavar="DAYS", help="from one infection to the next (5)"
    )
    group.add_argument(
        "--model",
        help="without a study: sairp (the default, but for --series), sir, seir, sird or hospital",
    )
    group.add_argument(
        "--observe", choices=["active", "daily", "cumulative"], help="what the series counts"
    )
    group.add_argument(
        "--loss", choices=["auto", "squared", "log", "poisson", "negative-binomial"], help="(auto)"
    )
    group.add_argument(
        "--dated", choices=["start", "end"], help="which end of its period a row's date is"
    )
    group.add_argument(
        "--batches",
        action=argparse.BooleanOptionalAction,
        help="whether zeros and absent rows are days with no report, which the next row holds",
    )
    add_reading_flags(parser)


def add_forecast_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--weekly", action="store_const", const=True, help="totals of weeks that end on Saturday"
    )
    parser.add_argument("--format", choices=["hubverse"], help="also write hub.csv")
    parser.add_argument("--quantiles", metavar="P,P,...", help="those in hub.csv (the hubs' 23)")


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    add_repeated(group, "--column", "C", "the column of values; several are added up")
    add_repeated(group, "--where", "COLUMN=VALUE", "keep only these rows")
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
    group.add_argument("--weeks", choices=["iso", "cdc"], help="the calendar of numbered weeks")
    group.add_argument(
        "--count",
        dest="count_rows",
        action="store_true",
        help="count the rows of each date: a line list",
    )
    group.add_argument(
        "--skip-bad-rows", action="store_true", help="skip and report rows that cannot be read"
    )
    group.add_argument(
        "--totals",
        action=argparse.BooleanOptionalAction,
        help="whether rows that look like totals are, and are left out",
    )
    group.add_argument(
        "--missing", choices=["zero", "skip"], help="what an empty cell or a part of a sum is"
    )
