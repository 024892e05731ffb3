"""Panels in which a worker has hundreds of firms; fits under a limit of memory; and rounding.

    python -m benchmarks.dense speed scaling --baseball FILE --xhdfe PYTHON --hdfe-stream PYTHON
    python -m benchmarks.dense memory rounding --baseball FILE

Matches are left out. Each fit runs in a new process, after a warm-up. A peer runs only if the
interpreter that has it is given, and baseball only if its file is.
"""

import argparse
import tempfile
import time
import warnings
from unittest import mock

import numpy as np

from kssreg import KSSModel
from kssreg._leaveout.jla import sketch
from kssreg._linalg.cholesky.symbolic import Symbolic

from .panels import baseball, panel, ratings
from .speed import Bench, report

MOMENTS = ["var(worker)", "var(firm)", "cov(worker, firm)"]


def dense_panels(arguments):
    if arguments.baseball:
        yield "baseball", baseball(arguments.baseball)
    yield "ratings", ratings()


def median_run(bench, runs, program="kssreg", **options):
    """The figures of the median among so many processes, which each fit once."""
    fits = [bench.run(program, budget=0, leave_out="match", **options) for _ in range(runs)]
    return sorted(fits, key=lambda figures: figures["seconds"])[runs // 2] | {"runs": runs}


def speed(bench, arguments):
    for name, data in dense_panels(arguments):
        bench.use(data)
        projected, exact = (median_run(bench, arguments.runs, method=m) for m in ("jla", "exact"))
        print(f"{name}: {exact['rows']:,} rows; ratios are to the first line")
        report("kssreg, projected", projected, projected, exact["var_firm"])
        report("kssreg, exact", exact, projected, exact["var_firm"])
        for peer in ("xhdfe", "hdfe_stream"):
            if python := getattr(arguments, peer):
                figures = median_run(bench, arguments.runs, peer, python=python)
                report(peer, figures, projected, exact["var_firm"])


def scaling(bench, arguments):
    """Projections with ten times the raters."""
    fits = []
    for users in (arguments.raters, 10 * arguments.raters):
        bench.use(ratings(users))
        fits.append(median_run(bench, arguments.runs, method="jla"))
        report(f"{users:,} raters", fits[-1], fits[0])


def memory(bench, arguments):
    """Each fit again, with half the memory that it took beyond the data. Linux only."""
    simple = ((name, panel(name)) for name in ("islands", "region", "long"))
    for name, data in (*dense_panels(arguments), *simple):
        bench.use(data)
        for method in arguments.methods:
            free = median_run(bench, 1, method=method)
            room, start = (free["peak"] - free["before"]) / 2, time.perf_counter()
            try:
                outcome = median_run(bench, 1, method=method, room=room)["ran"]
            except RuntimeError as error:
                outcome = str(error).splitlines()[-1]
            print(
                f"{name}, {method} ({free['ran']}), in {room / 1e9:.2f} GB: after "
                f"{time.perf_counter() - start:.0f} s with the start, {outcome}",
                flush=True,
            )


def rounding(_, arguments):
    """What single precision and early stops do to KSS, against the same draws without them.

    Markets are ever more closed from one panel to the next, until the solver sees bottlenecks.
    """
    shares = (0.15, 0.05, 0.03, 0.02, 0.01, 0.002)
    panels = [(f"{far:.1%} leave", panel("long", 1, 0.25, far)) for far in shares]
    for name, data in (*panels, ("ratings", ratings(3_000, 2_000))):
        with mock.patch.object(Symbolic, "cost", np.inf):  # so that nothing is factored
            model = KSSModel.from_formula(
                "y ~ x | worker + firm", data.assign(x=np.sin(data.index))
            )
            quick = model.fit(method="jla", draws=16)
            quick_values = np.array([quick.component(moment).kss for moment in MOMENTS])
            errors = np.array([quick.component(moment).mc_error for moment in MOMENTS])
            with (
                mock.patch.object(sketch, "is_well_connected", lambda _: False),
                mock.patch.object(sketch, "ROUGH_TOLERANCE", 1e-11),
            ):
                careful = KSSModel.from_formula(model.formula, data.assign(x=np.sin(data.index)))
                careful = careful.fit(method="jla", draws=16).variance_components().KSS[MOMENTS]
        change = np.abs(quick_values - careful)
        is_loose = sketch.is_well_connected(quick._estimation.system.solver)
        print(
            f"{name}: {'single' if is_loose else 'double'} precision; largest change "
            f"{change.max() / quick_values[1]:.1e} of var(firm), {(change / errors).max():.1e} of "
            "mc_error",
            flush=True,
        )


def main():
    parts = {part.__name__: part for part in (speed, scaling, memory, rounding)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--baseball", metavar="FILE")
    parser.add_argument("--xhdfe", metavar="PYTHON")
    parser.add_argument("--hdfe-stream", metavar="PYTHON")
    parser.add_argument("--runs", type=int, default=3, help="of which the median is reported")
    parser.add_argument("--raters", type=int, default=30_000, help="in the smaller of `scaling`")
    parser.add_argument("--methods", nargs="+", default=["auto", "exact", "jla"], help="`memory`'s")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder, warm_up=ratings(600, 300, 60))
        for name in arguments.parts:
            parts[name](bench, arguments)


if __name__ == "__main__":
    main()
