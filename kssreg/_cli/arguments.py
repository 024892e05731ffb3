"""The command's options. Nothing slow is imported here."""

import argparse
from typing import Any, NoReturn

from kssreg import __version__

USAGE_ERROR = 2
_EXPORTS = ("csv", "parquet", "dta")
_EXAMPLES = """\
examples:
  kssreg panel.dta "y ~ C(year) | worker + firm" --leave-out match --se --out results
  kssreg panel.csv "y ~ 1 | worker + firm" --by female --between industry
  kssreg panel.csv "y ~ x | worker + firm" --test "x = 0" --project firm "log(size)"
  kssreg panel.dta "y ~ 1 | worker + firm" --out results --export-effects dta
  kssreg "wages-*.parquet" "y + hours ~ C(year) | worker + firm"
  kssreg warm-up      compile every kernel, for a machine image or a shared install

exit codes:
  0 done, 2 a mistake in the options, 3 the data or the model cannot be used,
  4 the output cannot be written or memory ran out, 130 interrupted, 143 terminated
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(USAGE_ERROR, f"kssreg: {message}. See kssreg --help.\n")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _level(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError("must lie between 0 and 1; 0.05 gives a 95% interval")
    return float(text)


def parser() -> argparse.ArgumentParser:
    out = _Parser(
        prog="kssreg",
        usage="kssreg FILE FORMULA [options]",
        description="Decompose the variance of an outcome into worker and firm effects, with the\n"
        "leave-out correction of Kline, Saggio and Soelvsten, and print the summary.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    out.add_argument("file", metavar="FILE", help="Parquet, CSV, Stata, SAS, SPSS or Excel")
    out.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + C(year) | worker + firm"')
    out.add_argument("--version", action="version", version=f"kssreg {__version__}")

    add = out.add_argument_group("the model").add_argument
    add(
        "--leave-out",
        metavar="UNIT",
        default="observation",
        help="observation (the default), match, or a column of clusters",
    )
    add(
        "--stayers",
        choices=("rows", "impute", "drop"),
        default="rows",
        help="with matches left out, how stayers' errors are treated",
    )
    add("--weights", metavar="COLUMN", help="of the fit and of the moments")
    add("--effects", metavar="A,B", type=_names, help="the terms to decompose by, the worker first")
    add("--subset", metavar="TEST", help='the rows to use, such as "age >= 25"')
    add(
        "--prune",
        choices=("leave_one_out", "leave_two_out", "leverage", "none"),
        default="leave_one_out",
        metavar="HOW",
        help="%(choices)s",
    )
    add("--missing", choices=("drop", "raise"), default="drop", help="rows with a missing value")

    add = out.add_argument_group("the fit").add_argument
    add(
        "--cov-type",
        default="KSS",
        choices=("KSS", "nonrobust", "HC0", "HC1", "HC2", "HC3"),
        metavar="TYPE",
        help="of the coefficients: %(choices)s",
    )
    add(
        "--method",
        choices=("auto", "exact", "jla"),
        default="auto",
        help="jla is random projections",
    )
    add(
        "--controls",
        choices=("joint", "partial"),
        help="by default joint, unless the file is streamed",
    )
    add(
        "--no-center",
        dest="center",
        action="store_false",
        help="do not centre y in the error variances",
    )
    add("--draws", type=int, metavar="N", help="of random projections")
    add("--seed", type=int, default=0, metavar="N", help="of every random draw")

    group = out.add_argument_group("further tables; most can be given several times")
    group.add_argument(
        "--se", action="store_true", help="standard errors and intervals of components"
    )
    group.add_argument(
        "--alpha", type=_level, default=0.05, metavar="A", help="their significance level"
    )
    group.add_argument(
        "--shares", action="store_true", help="--by and --between as shares of var(y)"
    )

    def table(name: str, metavar: Any, text: str, **options: Any) -> None:
        options |= {"nargs": len(metavar)} if isinstance(metavar, tuple) else {}
        group.add_argument(name, metavar=metavar, help=text, action="append", default=[], **options)

    table("--by", "COLUMN", "the effects' moments within each group")
    table("--between", "A,B", "their moments between and within groups", type=_names)
    table("--coworkers", "A,B", "the mean effect of coworkers, as in firm,year", type=_names)
    table("--component", "NAME", 'one in detail, such as "var(worker + firm)"')
    table("--difference", ("NAME", "COLUMN"), "test a component's gap between two groups")
    table("--across", "FACTOR", "the autocovariances of effects such as firm:year")
    table("--explained", "TERM", "the variance that a term adds; or give the smaller formula")
    table("--test", "HYPOTHESIS", 'such as "x = 0, z = 1"')
    table("--terms", "TERM", "test that a term is zero")
    table("--restricted", "FORMULA", "test that a smaller formula suffices")
    table("--project", ("EFFECT", "FORMULA"), "regress an effect on observables")
    table("--compare-effects", ("EFFECT", "COLUMN"), "fit two groups apart, and compare an effect")
    table("--event-study", "TIME", "mean outcomes around moves")
    add = group.add_argument
    add("--window", type=int, default=2, metavar="N", help="periods on each side of a move")
    add("--groups", type=int, default=4, metavar="N", help="quantiles of firms in the event study")
    add("--limited-mobility", action="store_true", help="refit with fewer and fewer movers")

    add = out.add_argument_group("output").add_argument
    add(
        "--out",
        metavar="FOLDER",
        help=(
            "write the tables, results.json and figures there; by default nothing about a single "
            "worker or firm"
        ),
    )
    add("--export-effects", choices=_EXPORTS, help="also each worker's and firm's effect")
    add("--export-rows", choices=_EXPORTS, help="also each row's effects, residual and leverage")
    add(
        "--keys",
        metavar="A,B",
        type=_names,
        default=[],
        help="further columns for those rows, to merge on",
    )
    add(
        "--save", action="store_true", help="also fit.npz for KSSResults.load, which holds the data"
    )
    add("--figures", choices=("png", "pdf", "svg", "none"), default="png", help="their format")
    add("--quiet", action="store_true", help="no progress on standard error")

    add = out.add_argument_group("the file; each is detected if it is not given").add_argument
    add(
        "--format",
        choices=("csv", "parquet", "stata", "sas", "spss", "excel"),
        metavar="KIND",
        help="%(choices)s",
    )
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    add("--sep", metavar="CHAR", help="between fields; also tab or space")
    add("--decimal", choices=(".", ","), metavar="CHAR", help="a point or a comma")
    add("--header", type=int, metavar="ROW", help="the header's row, from 1")
    add("--sheet", metavar="NAME", help="of a workbook")
    add(
        "--stream",
        choices=("auto", "yes", "no"),
        default="auto",
        help="fit a block of workers at a time; auto does beyond 5 million rows",
    )
    add(
        "--spill",
        metavar="FOLDER",
        help="where a streamed file is sorted; by default the temporary folder",
    )
    return out


def read(words: list[str]) -> argparse.Namespace:
    own = parser()
    given = own.parse_args(words)
    if given.out is None and (given.export_effects or given.export_rows or given.save):
        own.error("--export-effects, --export-rows and --save need --out FOLDER")
    return given
