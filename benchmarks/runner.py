"""Time one program on one panel, in a process of its own, and print the figures as JSON.

It runs under a peer's interpreter too, so it imports only NumPy and pandas at the top.
"""

import json
import resource
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd


def kssreg(data, extra="", se=False, leave_out="observation", **options):
    from kssreg import KSSModel

    model = KSSModel.from_formula("y ~ C(worker) + C(firm)" + extra, data, leave_out=leave_out)
    res = model.fit(**options)
    table = res.variance_components()
    if se:
        for name in table.index[:3]:
            res.component(name).se()
            res.component(name).conf_int()
            res.component(name).diagnostics()
    return lambda: {
        "var_firm": table.loc["var(firm)", "KSS"],
        "mc_error": res.component("var(firm)").mc_error,
        "ran": f"{res.method}, {res.backend}" + (f", {res.draws} draws" if res.draws else ""),
        "rows": res.nobs,
    }


def xhdfe(data, leave_out="observation"):
    from xhdfe.akm import akm_kss

    columns = (data[name].to_numpy() for name in ("y", "worker", "firm"))
    level = "obs" if leave_out == "observation" else leave_out
    out = akm_kss(*columns, leave_out_level=level, leverages="jla", jla_draws=200)
    rows = out["sample"]["n_obs"]
    return lambda: {"var_firm": out["kss"]["var_psi"] * (rows - 1) / rows, "ran": "200 draws"}


def hdfe_stream(data, extra="", se=False, leave_out="observation"):
    import polars as pl
    from hdfe_stream import leave_out_kss

    frame = pl.DataFrame({name: data[name].to_numpy() for name in data}).lazy()
    with tempfile.TemporaryDirectory() as folder:
        out = leave_out_kss(
            f"y ~ 1{extra} | worker + firm".replace("1 + ", ""),
            frame,
            folder,
            leave_out=leave_out,
            n_draws=200,
            se=se,
            verbose=False,
        )
    return lambda: {"var_firm": out.leave_out["var(psi)"], "ran": "200 draws"}


def pytwoway(data):
    import bipartitepandas as bpd
    import pytwoway as tw

    columns = {"i": data["worker"], "j": data["firm"], "y": data["y"]}
    frame = bpd.BipartiteDataFrame(**columns, t=data.groupby("worker").cumcount())
    cleaning = bpd.clean_params({"connectedness": "leave_out_observation", "verbose": False})
    options = tw.fe_params({"he": True, "progress_bars": False, "verbose": False})
    estimator = tw.FEEstimator(frame.clean(cleaning), options)
    estimator.fit(np.random.default_rng(0))
    return lambda: {"var_firm": estimator.summary["var(psi)_he"], "ran": "defaults"}


def load(path):
    with np.load(path) as columns:
        return pd.DataFrame(dict(columns), copy=False)


def size_in_use(name):
    """One of this process's sizes in bytes, by Linux's name for it."""
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith(name))


def peak_memory():
    """In bytes. ru_maxrss would count the parent's peak too, where /proc can tell them apart."""
    try:
        return size_in_use("VmHWM")
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(program, path, warm_up, options, budget):
    """Warm up on a small panel, then give the median of up to 25 runs within the budget.

    The option `room` limits the bytes that the runs may allocate beyond the data, on Linux.
    """
    warnings.simplefilter("ignore")
    run, options = globals()[program], json.loads(options)
    room = options.pop("room", None)
    run(load(warm_up), **options)
    data, times = load(path), []
    before = size_in_use("VmRSS") if sys.platform == "linux" else None
    if room is not None:
        resource.setrlimit(resource.RLIMIT_DATA, (size_in_use("VmData") + int(room), -1))
    while not times or (len(times) < 25 and sum(times) < float(budget)):
        describe = None  # so that the last run's result is freed
        start = time.perf_counter()
        describe = run(data, **options)
        times.append(time.perf_counter() - start)
    figures = {"seconds": np.median(times), "runs": len(times), "peak": peak_memory()}
    print(json.dumps({**figures, "before": before, **describe()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
