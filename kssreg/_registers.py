"""Seeded worker-firm panels shaped like a social-security register, a block of workers at a time.

`simulate.register` joins the blocks. The benchmarks write them to a file one by one, since the
largest register need not fit in memory. The log wage is

    y = constant + alpha + psi + age profile + error,

for the worker's effect alpha and the firm's effect psi. Firm sizes have a heavy tail, most moves
stay within a *market* of neighbouring firms, and careers start and end in any year. Errors are
larger in small firms, and half their variance is common to a *match*: a worker's spell at a firm.
The numbers that describe this economy are made up. Changing one, or the order of the random draws,
changes every figure that was computed from a register.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

RegisterSize = Literal["village", "province", "state", "country"]


class Dimensions(NamedTuple):
    """The size of a register. A worker has about 0.67 rows a year."""

    workers: int
    firms: int
    years: int


SIZES: dict[RegisterSize, Dimensions] = {
    "village": Dimensions(workers=12_000, firms=800, years=8),
    "province": Dimensions(workers=400_000, firms=25_000, years=10),
    "state": Dimensions(workers=2_000_000, firms=130_000, years=10),
    "country": Dimensions(workers=15_000_000, firms=1_000_000, years=10),
}
_BLOCK_WORKERS = 250_000  # simulated at a time, which bounds the memory

# Firms
_SIZE_TAIL = 1.1  # the Pareto index of their sizes
_SIZE_CAP_DIVISOR = 50  # no size exceeds the number of firms over this
_FIRMS_PER_MARKET = 500
_INDUSTRIES = 40

# Workers
_MOVE_RATE = 0.12  # the chance of drawing a new firm in a year
_FAR_SHARE = 0.1  # of those draws are from all markets, not just the worker's own
_JOBS = 120  # occupations, which change independently of the firm
_JOB_CHANGE_RATE = 0.08  # the chance of drawing a new job in a year
_EDUCATION_LEVELS = 4
_FEMALE_SHARE = 0.45
_BIRTH_YEARS = (1950, 1982)  # the first, and one past the last
_FIRST_YEAR = 2000

# Ids are large and have gaps, as real ones do: a first id plus a multiple of a prime.
_FIRST_WORKER_ID = 10**9
_WORKER_ID_STEP = 7919
_FIRST_FIRM_ID = 10**6
_FIRM_ID_STEP = 104_729


def blocks(name: RegisterSize, seed: int = 0) -> Iterator[pd.DataFrame]:
    """Yield the rows of a register, with all years of a worker in one frame.

    Beside `y` there are two more outcomes: `y_job` adds an effect of the job, and `hours` has
    effects and errors that are correlated with those of `y`. The columns `alpha`, `psi` and
    `psi_hours` hold the true effects.
    """
    workers, firms, years = SIZES[name]
    rng = np.random.default_rng(seed)

    # Firms. Each owns a stretch of a line, as long as its size. Larger firms pay more.
    size = np.minimum(rng.pareto(_SIZE_TAIL, firms) + 1, firms / _SIZE_CAP_DIVISOR)
    firm_edges = np.append(0, np.cumsum(size))
    industry = rng.integers(0, _INDUSTRIES, firms)
    psi = 0.12 * rng.standard_normal(firms) + 0.04 * np.log(size)
    psi += 0.07 * rng.standard_normal(_INDUSTRIES)[industry]
    psi_hours = 0.3 * psi + 0.08 * rng.standard_normal(firms)
    job_effect = 0.08 * rng.standard_normal(_JOBS)

    def draw_firms(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A firm in [low, high) for each worker, with probability proportional to its size."""
        points = rng.uniform(firm_edges[low], firm_edges[high])
        return np.searchsorted(firm_edges, points, "right") - 1

    for first_worker in range(0, workers, _BLOCK_WORKERS):
        count = min(_BLOCK_WORKERS, workers - first_worker)

        # Each worker's firm, job and match shock in every year, shape (count, years).
        firm_path, job_path = np.empty((2, count, years), np.int64)
        match_shock = np.empty((count, years))
        firm_path[:, 0] = draw_firms(np.zeros(count, int), np.full(count, firms))
        job_path[:, 0] = rng.integers(0, _JOBS, count)
        match_shock[:, 0] = rng.standard_normal(count)
        for t in range(1, years):
            old_firm = firm_path[:, t - 1]
            looks_far = rng.random(count) < _FAR_SHARE
            moves = rng.random(count) < _MOVE_RATE
            low = np.where(looks_far, 0, old_firm // _FIRMS_PER_MARKET * _FIRMS_PER_MARKET)
            high = np.where(looks_far, firms, np.minimum(low + _FIRMS_PER_MARKET, firms))
            firm_path[:, t] = np.where(moves, draw_firms(low, high), old_firm)
            is_new_match = firm_path[:, t] != old_firm
            match_shock[:, t] = np.where(
                is_new_match, rng.standard_normal(count), match_shock[:, t - 1]
            )
            changes_job = rng.random(count) < _JOB_CHANGE_RATE
            job_path[:, t] = np.where(
                changes_job, rng.integers(0, _JOBS, count), job_path[:, t - 1]
            )

        # A worker is seen from an entry to an exit. Each of those years is one row.
        entry_period = np.maximum(rng.integers(-years, years, count), 0)
        exit_period = np.minimum(entry_period + rng.integers(0, 3 * years, count), years - 1)
        periods = np.arange(years)
        worker, period = np.nonzero(
            (periods >= entry_period[:, None]) & (periods <= exit_period[:, None])
        )

        # Workers. Better ones have more education, and start at firms that pay more.
        educ = rng.integers(0, _EDUCATION_LEVELS, count)
        female = rng.random(count) < _FEMALE_SHARE
        birth_year = rng.integers(*_BIRTH_YEARS, count)
        alpha = 0.25 * rng.standard_normal(count) + 0.5 * psi[firm_path[:, 0]] + 0.08 * educ

        # Rows. The age profile peaks at 40, is steeper with education, and includes a time trend.
        firm = firm_path[worker, period]
        age = _FIRST_YEAR + period - birth_year[worker]
        error_sd = 0.07 + 0.14 / np.sqrt(size[firm])
        error = error_sd * (
            0.7 * match_shock[worker, period] + 0.7 * rng.standard_normal(len(worker))
        )
        profile = -(0.03 + 0.01 * educ[worker]) * ((age - 40) / 10) ** 2 + 0.01 * period
        hours_error = 0.4 * error + 0.1 * rng.standard_normal(len(worker))
        job = job_path[worker, period].astype(np.int16)
        yield pd.DataFrame(
            {
                "worker": (first_worker + worker) * _WORKER_ID_STEP + _FIRST_WORKER_ID,
                "firm": firm * _FIRM_ID_STEP + _FIRST_FIRM_ID,
                "year": (_FIRST_YEAR + period).astype(np.int16),
                "age": age.astype(np.int8),
                "educ": educ[worker].astype(np.int8),
                "female": female[worker],
                "job": job,
                "industry": industry[firm].astype(np.int8),
                "market": (firm // _FIRMS_PER_MARKET).astype(np.int16),
                "y": 4.5 + alpha[worker] + psi[firm] + profile + error,
                "y_job": 4.5 + alpha[worker] + psi[firm] + job_effect[job] + profile + error,
                "hours": 7.4 + 0.2 * alpha[worker] + psi_hours[firm] + hours_error,
                "alpha": alpha[worker],
                "psi": psi[firm],
                "psi_hours": psi_hours[firm],
            }
        )
