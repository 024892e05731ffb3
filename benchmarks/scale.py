"""Time a register from its Parquet file to the printed summary, beside hdfe-stream.

    python -m benchmarks.scale FOLDER province state country --hdfe-stream PYTHON

Each file is written to FOLDER once, sorted by year, with the firms' ids scrambled so that they say
nothing of markets. Each fit runs in a process of its own, after one on a small register.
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
FIRM_YEARS = "y ~ I((age - 40)**2) + I((age - 40)**3) | worker + firm:year"
# Multiplying modulo a prime that exceeds every id keeps the ids distinct.
SCRAMBLED_FIRM = "(firm::HUGEINT * 618033988749 % 999999999989)::BIGINT AS firm"
TEXT_IDS = "* REPLACE ('w' || worker AS worker, 'f' || firm AS firm)"
CASES = {
    "file": {},
    "file, exact": {"method": "exact"},
    "file, projected": {"method": "jla"},
    "file, CHK": {"formula": CHK},
    "file, text ids": {"kind": "text"},
    "file, workers": {"leave_out": "worker"},
    "file, firm-years": {"formula": FIRM_YEARS, "leave_out": "observation"},
    "DataFrame": {"kind": "frame"},
    "Dask": {"kind": "dask"},
    "file, intervals": {"later": ["intervals"]},
    "file, test": {"later": ["test"]},
    "file, tables": {"later": ["intervals", "between", "coworkers", "hours"]},
    "command, CSV": {"kind": "csv"},
}
DEFAULT = {
    "province": ["file, exact", "file, projected"],
    "state": ["file", "DataFrame", "file, CHK", "file, text ids", "file, intervals"],
}


def written(folder, name):
    import duckdb

    path, unsorted = folder / f"{name}.parquet", folder / f"{name}-by-worker.parquet"
    if not path.exists():
        subprocess.run([sys.executable, "-m", "benchmarks.registers", name, unsorted], check=True)
        with duckdb.connect(config={"temp_directory": str(folder / "sorting")}) as connection:
            connection.execute("SET enable_progress_bar = false")
            rows = connection.read_parquet(str(unsorted))
            columns = [SCRAMBLED_FIRM if name == "firm" else name for name in COLUMNS]
            rows = rows.project(", ".join([*columns, "hours", "psi"]))
            rows.order("year").write_parquet(str(path))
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
        "test": lambda: res.wald_test(terms="firm"),
        "between": lambda: res.between("firm"),
        "coworkers": lambda: res.coworkers(["firm", "year"]),
        "hours": hours,
    }


def command(path):
    from kssreg._cli.main import main

    with tempfile.TemporaryDirectory() as folder:
        assert not main([path, SIMPLE, "--leave-out", "match", "--out", folder])
        found = json.loads(Path(folder, "results.json").read_text())
    return {
        "var_firm": found["components"]["var(firm)"]["KSS"],
        "mc_error": 0,
        "ran": found["fit"]["method"],
    }, None


def converted(path, kind):
    """The register as CSV or with ids of text, written beside its file; or else that file."""
    import duckdb

    other = path.with_suffix({"csv": ".csv", "text": ".text.parquet"}.get(kind, ".parquet"))
    if not other.exists():
        rows = duckdb.read_parquet(str(path))
        if kind == "csv":
            rows.write_csv(str(other))
        else:
            rows.project(TEXT_IDS).write_parquet(str(other))
    return other


def kssreg(path, kind="file", formula=SIMPLE, leave_out="match", later=(), **options):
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
    res = KSSModel.from_formula(formula, data, leave_out=leave_out).fit(**options)
    str(res.summary())
    firm = res.component(res.variance_components().index[1])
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
    parser.add_argument("--runs", type=int, default=3, help="the median of so many is shown")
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
            options = CASES.get(label, {})
            paths = [converted(file, options.get("kind")) for file in files]
            results = []
            for _ in range(given.runs):
                if label in CASES:
                    options = options | {"truth": given.truth and not truth}
                results.append(timed(python, program, *paths, json.dumps(options)))
                truth = truth or results[-1]["truth"]
            found = sorted(results, key=lambda result: result["seconds"])[len(results) // 2]
            peer = peer if label in CASES else found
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
