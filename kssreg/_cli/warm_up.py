"""`kssreg warm-up`: compile every kernel, by running each kind of work on a small panel.

A *kernel* is a function that numba compiles when it is first called, and then keeps in a cache on
disk. A test checks that this work reaches all of them, so a new kernel may need a new step here.

The results are thrown away: each call is here only for the kernels that it reaches. The method
"jla" is the approximation by random projections. `jit.cache_failures` collects the errors of
writing to the cache.
"""

import csv
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from kssreg import simulate
from kssreg._api.model import KSSModel
from kssreg._api.results import KSSResults, analysis_of
from kssreg._base import jit
from kssreg._base.options import Method
from kssreg._linalg import products
from kssreg._linalg.conjugate_gradients import ConjugateGradients
from kssreg._linalg.linked_matrix import markets
from kssreg._sample.drop_reasons import leave_out_set

_METHODS: tuple[Method, ...] = ("exact", "jla")
_MODEL = "y ~ x + C(year) | worker + firm"


def warm_up(say: Callable[[str], None]) -> None:
    """Compile the kernels, and fail if the cache cannot hold them. `say` reports progress."""
    data = simulate.panel(workers=3000, firms=120, periods=3, move_rate=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for label in _work(data):
            if jit.cache_failures:
                break
            say(f"Compiling for {label}")
    if jit.cache_failures:
        raise jit.cache_failures[0]
    any_kernel = products._multiply_narrow  # noqa: SLF001
    folder = getattr(getattr(any_kernel, "stats", None), "cache_path", None)
    if folder:
        say(f"The kernels are in {folder}")
    else:
        say("No folder is writable, so nothing is kept. Set NUMBA_CACHE_DIR.")


def _use(res: KSSResults) -> None:
    """Ask a fit for what most users do."""
    res.summary()
    res.component("var(firm)").conf_int()
    res.variance_components(by="older")
    res.effects("firm")
    res.between("firm")


def _work(data: pd.DataFrame) -> Iterator[str]:
    """Do each kind of work, after yielding its name."""
    for leave_out in ("observation", "match", "worker"):
        for method in _METHODS:
            yield f"leave_out={leave_out!r}, method={method!r}"
            res = KSSModel.from_formula(_MODEL, data, leave_out=leave_out).fit(method=method)
            _use(res)
            res.wald_test(terms="firm")
    yield "iterative solves"
    # A fit this small would not solve iteratively, so the solver is called directly. `schur` is the
    # matrix of the firms' equations, and `markets` groups the firms in it.
    solver = ConjugateGradients.of(analysis_of(res).estimation.system.elimination)
    solver.solve(solver.schur @ np.eye(len(solver.scale))[:, :2])
    markets(solver.schur.base)
    yield "large mobility networks"
    many = simulate.panel(workers=40_000, firms=4_000, move_rate=0.9)
    KSSModel.from_formula("y ~ 1 | worker + firm", many).fit()
    yield "slopes, weights and interacted effects"
    for formula in ("y ~ C(firm):x | worker + firm", "y ~ x | worker + firm:year"):
        for method in _METHODS:
            model = KSSModel.from_formula(formula, data, weights="size", leave_out="match")
            model.fit(method=method).summary()
    yield "the leave-two-out set and split samples"
    few = simulate.panel(workers=300, firms=12, move_rate=0.7)
    for formula in ("y ~ 1 | worker + firm", "y ~ 1 | firm"):
        res = KSSModel.from_formula(formula, few, prune="leave_two_out").fit()
        res.component("var(firm)").se("split")
    # A worker with very many firms is searched by another kernel.
    drifter = pd.DataFrame({"worker": -1, "firm": few["firm"].unique()})
    leave_out_set(pd.concat([few, drifter], ignore_index=True), "worker", "firm", level=2)
    yield "leaving three out"
    groups = KSSModel.from_formula("y ~ 1 | firm", few.head(100)).fit()
    groups.component("var(firm)").se("leave_three_out")
    yield "files"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        with_text = data.assign(firm="F" + data["firm"].astype(str))
        with_text.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC)
        res = KSSModel.from_formula(_MODEL, path, leave_out="match").fit()
        _use(res)
        res.save(Path(folder) / "fit.npz")
