"""The command's options, in the groups of `kssreg --help`. Nothing slow is imported here.

An option has the name of the Python argument that it sets, and results.json echoes it under that
name. The option of a further table can be given several times, and is a list.

A formula such as y ~ x | worker + firm has the outcome, the controls, and right of the bar the
categorical *effects*; a third part, treated ~ judge, gives it instruments. A *match* is the rows of
one worker at one firm, and a *stayer* is a worker with one firm. The *exports* are the files about
single workers, firms or rows.
"""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn, get_args

from kssreg import __version__
from kssreg._base.options import CovType

USAGE_ERROR = 2
_MIN_CELL = 3  # of two, each can work out the other from their mean
_EXPORT_FORMATS = ("csv", "parquet", "dta")
_DESCRIPTION = """\
Decompose the variance of an outcome into worker and firm effects, with the
leave-out correction of Kline, Saggio and Soelvsten, and print the summary."""
_EXAMPLES = """\
examples:
  kssreg panel.dta "y ~ C(year) | worker + firm" --leave-out match --se --out results
  kssreg panel.csv "y ~ 1 | worker + firm" --by female --between industry
  kssreg panel.csv "y ~ x | worker + firm" --test "x = 0" --project firm "log(size)"
  kssreg panel.dta "y ~ 1 | worker + firm" --out results --export-effects dta
  kssreg "wages-*.parquet" "y + hours ~ C(year) | worker + firm"
  kssreg cases.dta "y ~ x | cell | treated ~ judge" --balance "age + female"
  kssreg warm-up      compile every kernel, for a machine image or a shared install

exit codes:
  0 done, 2 a mistake in the options, 3 the data or the model cannot be used,
  4 the output cannot be written, a disk is full or memory ran out,
  129 hung up, 130 interrupted, 143 terminated, 152 out of processor time
"""

# The options that apply to a formula with instruments.
_FOR_INSTRUMENTS = {
    *("file", "formula", "leave_out", "weights", "subset", "missing", "method", "center", "draws"),
    *("seed", "se", "alpha", "balance", "center_outcome", "out", "min_cell", "save", "figures"),
    *("quiet", "format", "encoding", "sep", "decimal", "header", "sheet", "stream", "spill"),
}

_Add = Callable[..., Any]  # a group's `add_argument`
# The options that only qualify another, each with that other.
_NEEDED_BY = {
    "gap": "compare_effects",
    "zero": "gap",
    "prior": "shrink",
    "cluster": "second_stage",
    "leave_out_effects": "export_rows",
}


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, without the long usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(USAGE_ERROR, f"kssreg: {message}. See kssreg --help.\n")


def read(words: list[str]) -> argparse.Namespace:
    """The options in the command's arguments. A mistake ends the program.

    Beside them, `small_groups` says whether `--by` and `--difference` keep the groups that are
    below `--min-cell`. They do if there are exports, unless `--min-cell` was given.
    """
    command = parser()
    options = command.parse_args(words)
    has_exports = bool(options.export_effects or options.export_rows or options.save)
    if has_exports and options.out is None:
        command.error("--export-effects, --export-rows and --save need --out FOLDER")
    for name, needed in _NEEDED_BY.items():
        if getattr(options, name) != command.get_default(name) and not getattr(options, needed):
            advice = ". To cluster the fit itself, use --leave-out" if name == "cluster" else ""
            command.error(f"--{name} needs --{needed}{advice}".replace("_", "-"))
    options.small_groups = has_exports and options.min_cell is None
    options.min_cell = options.min_cell or _MIN_CELL
    return options


def require_fitting_options(options: argparse.Namespace, has_instruments: bool) -> None:
    """End the program if an option was given that the kind of formula has no use for."""
    command = parser()
    if not has_instruments:
        if options.balance:
            command.error('--balance needs instruments, as in "y ~ x | cell | treated ~ judge"')
        return
    for name, default in vars(command.parse_args(["FILE", "FORMULA"])).items():
        if name not in _FOR_INSTRUMENTS and getattr(options, name) != default:
            command.error(
                f"--{name.replace('_', '-')} does not apply to a formula with instruments"
            )


def parser() -> argparse.ArgumentParser:
    """The parser of all options."""
    command = _Parser(
        prog="kssreg",
        usage="kssreg FILE FORMULA [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = command.add_argument
    formats = "Parquet, CSV, Stata, SAS, SPSS or Excel"
    add("file", metavar="FILE", help=f"{formats}; or a folder or pattern of them")
    add("formula", metavar="FORMULA", help='such as "y ~ x + C(year) | worker + firm"')
    add("--version", action="version", version=f"kssreg {__version__}")
    groups = {
        "the model": _add_model,
        "the fit": _add_fit,
        "further tables; most can be given several times": _add_tables,
        "instruments, as in y ~ x | cell | treated ~ judge": _add_instruments,
        "output": _add_output,
        "the file; each is detected if it is not given": _add_file,
    }
    for title, add_options in groups.items():
        add_options(command.add_argument_group(title).add_argument)
    return command


def _add_model(add: _Add) -> None:
    add(
        "--leave-out",
        metavar="UNIT",
        default="observation",
        help="observation (the default), match, worker, or a column of clusters",
    )
    add(
        "--stayers",
        choices=("rows", "impute", "drop"),
        default="rows",
        help="with matches left out, how stayers' errors are treated",
    )
    add("--weights", metavar="COLUMN", help="of the fit and of the moments")
    add("--freq-weights", metavar="COLUMN", help="how many identical rows each row stands for")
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


def _add_fit(add: _Add) -> None:
    add(
        "--cov-type",
        default="KSS",
        choices=get_args(CovType),
        metavar="TYPE",
        help="of the coefficients: %(choices)s",
    )
    methods = ("auto", "exact", "jla")
    add("--method", choices=methods, default="auto", help="jla is random projections")
    add("--controls", choices=("joint", "partial"), help="by default joint")
    centring = "do not centre y in the error variances"
    add("--no-center", dest="center", action="store_false", help=centring)
    add("--draws", type=int, metavar="N", help="of random projections")
    add("--seed", type=int, default=0, metavar="N", help="of every random draw")


def _add_tables(add: _Add) -> None:
    def table(name: str, metavar: str | tuple[str, str], text: str, **settings: Any) -> None:
        if isinstance(metavar, tuple):
            settings["nargs"] = len(metavar)
        add(name, metavar=metavar, help=text, action="append", default=[], **settings)

    add("--se", action="store_true", help="standard errors and intervals of components")
    add("--alpha", type=_alpha, default=0.05, metavar="A", help="their significance level")
    add("--shares", action="store_true", help="--by and --between as shares of var(y)")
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
    add("--gap", action="store_true", help="also split their gap into sorting and pay setting")
    add("--zero", metavar="COLUMN", help="1 at the levels whose mean effect is 0 in both groups")
    table("--shrink", "EFFECT", "shrunken effects; --export-effects writes each level's")
    add("--prior", metavar="FORMULA", default="1", help='such as "log(nobs) + stayers_pay"')
    table("--second-stage", "FORMULA", 'effects on the right, as in "quit ~ firm_effect"')
    add("--cluster", metavar="COLUMN", help="of that outcome's errors; by default as --leave-out")
    table("--event-study", "TIME", "mean outcomes around moves")
    add("--window", type=int, default=2, metavar="N", help="periods on each side of a move")
    add("--groups", type=int, default=4, metavar="N", help="quantiles of firms in the event study")
    table("--move-slope", "TIME", "movers' changes against firm effects estimated without them")
    add("--sensitivity", action="store_true", help="the components under each assumption on errors")
    add("--limited-mobility", action="store_true", help="refit with fewer and fewer movers")


def _add_instruments(add: _Add) -> None:
    add(
        "--balance",
        metavar="COVARIATES",
        action="append",
        default=[],
        help='test that the instruments do not predict these, such as "age + C(race)"',
    )
    add(
        "--center",
        dest="center_outcome",
        action="store_true",
        help="take the outcome and the treatment less their means",
    )


def _add_output(add: _Add) -> None:
    add("--out", metavar="FOLDER", help="write the tables, results.json and figures there")
    add(
        "--min-cell",
        type=_count,
        metavar="N",
        help="withhold from those files what rests on fewer than N workers or N firms; by "
        f"default {_MIN_CELL}, and 1 withholds nothing",
    )
    add("--export-effects", choices=_EXPORT_FORMATS, help="also each worker's and firm's effect")
    add(
        "--export-rows", choices=_EXPORT_FORMATS, help="also each row's effects, residual, leverage"
    )
    add(
        "--leave-out-effects",
        metavar="EFFECT",
        action="append",
        default=[],
        help="in those rows, also this effect as estimated without the row's unit",
    )
    add("--keys", metavar="A,B", type=_names, default=[], help="further columns for those rows")
    add("--save", action="store_true", help="also fit.npz for KSSResults.load, with the data")
    add("--figures", choices=("png", "pdf", "svg", "none"), default="png", help="their format")
    add("--quiet", action="store_true", help="no progress on standard error")


def _add_file(add: _Add) -> None:
    formats = ("csv", "parquet", "stata", "sas", "spss", "excel")
    add("--format", choices=formats, metavar="KIND", help="%(choices)s")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    add("--sep", metavar="CHAR", help="between fields; also tab or space")
    add("--decimal", choices=(".", ","), metavar="CHAR", help="a point or a comma")
    add("--header", type=int, metavar="ROW", help="the header's row, from 1")
    add("--sheet", metavar="NAME", help="of a workbook")
    add(
        "--stream",
        choices=("auto", "yes", "no"),
        default="auto",
        help="keep the columns in use on disk; auto does beyond 5 million rows",
    )
    add("--spill", metavar="FOLDER", help="where they wait; by default the temporary folder")


def _names(text: str) -> list[str]:
    """The names in a list with commas."""
    return [name.strip() for name in text.split(",")]


def _alpha(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError("must lie between 0 and 1; 0.05 gives a 95% interval")
    return float(text)


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text) >= 1):
        raise argparse.ArgumentTypeError("must be a whole number, 1 or more")
    return int(text)
