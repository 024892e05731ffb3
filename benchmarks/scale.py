"""Time a register from its Parquet file to the decomposition, beside hdfe-stream.

    python -m benchmarks.scale FOLDER province state country --hdfe-stream PYTHON

Each file is written to FOLDER once, sorted by year. Each fit runs in a process of its own, after
one on a small register.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from .runner import peak_memory

SIMPLE = "y ~ C(year) + I((age - 40)**2) + I((age - 40)**3) | worker + firm"
CHK = "y ~ C(year):C(educ) + C(educ):(I((age - 40)**2) + I((age - 40)**3)) | worker + firm"
COLUMNS = ["worker", "firm", "year", "age", "educ", "y"]
CASES = {
    "file": {},
    "file, exact": {"method": "exact"},
    "file, projected": {"method": "jla"},
    "file, summary": {"summary": True},
    "file, CHK": {"formula": CHK},
    "DataFrame": {"kind": "frame"},
    "DataFrame, exact": {"kind": "frame", "method": "exact"},
    "DataFrame, projected": {"kind": "frame", "method": "jla"},
    "DataFrame, CHK": {"kind": "frame", "formula": CHK},
    "Dask": {"kind": "dask"},
    "file, intervals": {"later": ["intervals"]},
    "DataFrame, tables": {"kind": "frame", "later": ["intervals", "between", "coworkers", "hours"]},
    "command, CSV": {"kind": "csv"},
}
DEFAULT = {
    "province": ["file, exact", "file, projected", "DataFrame, exact", "DataFrame, projected"],
    "state": ["file", "file, summary", "file, CHK", "DataFrame", "DataFrame, CHK", "Dask"],
}


def written(folder, name):
    import duckdb

    path, unsorted = folder / f"{name}.parquet", folder / f"{name}-by-worker.parquet"
    if not path.exists():
        subprocess.run([sys.executable, "-m", "benchmarks.registers", name, unsorted], check=True)
        with duckdb.connect(config={"temp_directory": str(folder / "sorting")}) as connection:
            connection.execute("SET enable_progress_bar = false")
            rows = connection.read_parquet(str(unsorted))
            rows.project(", ".join([*COLUMNS, "hours", "psi"])).order("year").write_parquet(
                str(path)
            )
        unsorted.unlink()
    return path


def later_work(res, data):
    """Each is timed after the fit. The second outcome's time is what it adds to a fit."""
    from kssreg import compare_outcomes

    def hours():
        formula = SIMPLE.replace("y ~", "y + hours ~")
        both = compare_outcomes(formula, data, leave_out="match")
        both.covariance("firm"), both.covariance("worker")

    return {
        "intervals": lambda: [
            res.component(n).conf_int() for n in res.variance_components().index[:3]
        ],
        "between": lambda: res.between("firm"),
        "coworkers": lambda: res.coworkers(["firm", "year"]),
        "hours": hours,
    }


def command(path):
    from kssreg._cli.main import main

    with tempfile.TemporaryDirectory() as folder:
        assert not main(
            [path.replace(".parquet", ".csv"), SIMPLE, "--leave-out", "match", "--out", folder]
        )
        found = json.loads(Path(folder, "results.json").read_text())
    return {
        "var_firm": found["components"]["var(firm)"]["KSS"],
        "mc_error": 0,
        "ran": found["fit"]["method"],
    }, None


def as_csv(path):
    import duckdb

    if not path.with_suffix(".csv").exists():
        duckdb.read_parquet(str(path)).write_csv(str(path.with_suffix(".csv")))


def kssreg(path, kind="file", formula=SIMPLE, summary=False, later=(), **options):
    import pandas as pd
    import pyarrow

    from kssreg import KSSModel

    if kind == "csv":
        return command(path)
    data, start = path, time.perf_counter()
    if kind == "frame":
        data = pd.read_parquet(path, columns=COLUMNS + ["hours"] * ("hours" in later))
        pyarrow.default_memory_pool().release_unused()
    elif kind == "dask":
        import dask.dataframe

        data = dask.dataframe.read_parquet(path, split_row_groups=8)
    res = KSSModel.from_formula(formula, data, leave_out="match").fit(**options)
    firm = res.component("var(firm)")
    if summary:
        res.summary()
    fitting, costs = time.perf_counter() - start, ""
    for name in later:
        start = time.perf_counter()
        later_work(res, data)[name]()
        fits = (time.perf_counter() - start) / fitting - (name == "hours")
        costs += f"; {name} {fits:.2f} fits of {fitting:.1f} s"

    def truth():
        import duckdb

        with tempfile.TemporaryDirectory() as folder:
            res.to_parquet(f"{folder}/rows.parquet")
            query = (
                f"SELECT var_pop(psi) FROM '{folder}/rows.parquet' "
                f"JOIN (SELECT DISTINCT firm, psi FROM '{path}') USING (firm)"
            )
            return duckdb.sql(query).fetchall()[0][0]

    ran = res.method + (f", {res.draws} draws" if res.draws else "")
    return {"var_firm": firm.kss, "mc_error": firm.mc_error, "ran": ran + costs}, truth


def hdfe_stream(path):
    import polars as pl
    from hdfe_stream import leave_out_kss

    age = pl.col("age").cast(pl.Float64) - 40
    rows = pl.scan_parquet(path).with_columns(square=age**2, cube=age**3)
    with tempfile.TemporaryDirectory() as folder:
        formula = "y ~ C(year) + square + cube | worker + firm"
        out = leave_out_kss(formula, rows, folder, n_draws=200, verbose=False)
    return {"var_firm": out.leave_out["var(psi)"], "mc_error": 0, "ran": "200 draws"}, None


def measure(program, path, warm_up, options):
    """Runs in the child. With Dask, the peak is the client's."""
    warnings.simplefilter("ignore")
    run, options = globals()[program], json.loads(options)
    with_truth = options.pop("truth", False)
    if options.get("kind") == "dask":
        from distributed import Client

        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        client = Client(n_workers=os.cpu_count(), threads_per_worker=1, **local)
    run(warm_up, **options)
    start = time.perf_counter()
    figures, truth = run(path, **options)
    figures |= {"seconds": time.perf_counter() - start, "peak": peak_memory()}
    print(json.dumps(figures | {"truth": truth() if with_truth and truth else None}))
    if options.get("kind") == "dask":
        client.close()


def timed(python, *arguments):
    code = "import sys; from benchmarks.scale import measure; measure(*sys.argv[1:])"
    done = subprocess.run([python, "-c", code, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("registers", nargs="+")
    parser.add_argument("--case", action="append", choices=CASES)
    parser.add_argument("--hdfe-stream", metavar="PYTHON")
    parser.add_argument("--no-truth", dest="truth", action="store_false", help="skip that pass")
    given = parser.parse_args()
    given.folder.mkdir(exist_ok=True)
    small = written(given.folder, "village")
    for name in given.registers:
        files, peer, truth = (written(given.folder, name), small), None, None
        print(name)
        runs = [("hdfe-stream", given.hdfe_stream, "hdfe_stream")] if given.hdfe_stream else []
        runs += [(c, sys.executable, "kssreg") for c in given.case or DEFAULT.get(name, ["file"])]
        for label, python, program in runs:
            for file in files if "CSV" in label else ():
                as_csv(file)
            options = CASES[label] | {"truth": not truth and given.truth} if label in CASES else {}
            found = timed(python, program, *files, json.dumps(options))
            peer, truth = peer if label in CASES else found, truth or found["truth"]
            ratio = f"{peer['seconds'] / found['seconds']:6.1f} x" if peer else ""
            miss = f"{found['var_firm'] / truth - 1:+.2%} from the truth" if truth else ""
            print(
                f"  {label:<22}{found['seconds']:7.1f} s{ratio}{found['peak'] / 1e9:7.2f} GB  "
                f"var(firm) {found['var_firm']:.7f} +- {found['mc_error']:.0e}  {miss}  "
                + found["ran"],
                flush=True,
            )


if __name__ == "__main__":
    main()
