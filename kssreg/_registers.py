"""Seeded panels shaped like a social-security register, a block of workers at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

# name: workers, firms, years. A worker has about 0.67 rows a year.
SIZES = {
    "village": (12_000, 800, 8),
    "province": (400_000, 25_000, 10),
    "state": (2_000_000, 130_000, 10),
    "country": (15_000_000, 1_000_000, 10),
}
FIRMS_PER_MARKET, MOVE_RATE, FAR_SHARE, BLOCK = 500, 0.12, 0.1, 250_000


def blocks(name: str, seed: int = 0) -> Iterator[pd.DataFrame]:
    workers, firms, years = SIZES[name]
    rng = np.random.default_rng(seed)
    size = np.minimum(rng.pareto(1.1, firms) + 1, firms / 50)
    edges = np.append(0, np.cumsum(size))
    industry = rng.integers(0, 40, firms)
    psi = 0.12 * rng.standard_normal(firms) + 0.04 * np.log(size)
    psi += 0.07 * rng.standard_normal(40)[industry]
    psi_hours = 0.3 * psi + 0.08 * rng.standard_normal(firms)
    job_pay = 0.08 * rng.standard_normal(120)

    def draw(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A firm in [low, high), with probability proportional to size."""
        return np.searchsorted(edges, rng.uniform(edges[low], edges[high]), "right") - 1

    for start in range(0, workers, BLOCK):
        n = min(BLOCK, workers - start)
        firm, job = np.empty((2, n, years), np.int64)
        match = np.empty((n, years))
        firm[:, 0], job[:, 0] = draw(np.zeros(n, int), np.full(n, firms)), rng.integers(0, 120, n)
        match[:, 0] = rng.standard_normal(n)
        t: Any
        for t in range(1, years):
            far, moves = rng.random(n) < FAR_SHARE, rng.random(n) < MOVE_RATE
            low = np.where(far, 0, firm[:, t - 1] // FIRMS_PER_MARKET * FIRMS_PER_MARKET)
            high = np.where(far, firms, np.minimum(low + FIRMS_PER_MARKET, firms))
            firm[:, t] = np.where(moves, draw(low, high), firm[:, t - 1])
            new = firm[:, t] != firm[:, t - 1]
            match[:, t] = np.where(new, rng.standard_normal(n), match[:, t - 1])
            job[:, t] = np.where(rng.random(n) < 0.08, rng.integers(0, 120, n), job[:, t - 1])
        first = np.maximum(rng.integers(-years, years, n), 0)
        last = np.minimum(first + rng.integers(0, 3 * years, n), years - 1)
        w, t = np.nonzero(
            (np.arange(years) >= first[:, None]) & (np.arange(years) <= last[:, None])
        )
        educ, female, born = (
            rng.integers(0, 4, n),
            rng.random(n) < 0.45,
            rng.integers(1950, 1982, n),
        )
        alpha = 0.25 * rng.standard_normal(n) + 0.5 * psi[firm[:, 0]] + 0.08 * educ
        j, age = firm[w, t], 2000 + t - born[w]
        scale = 0.07 + 0.14 / np.sqrt(size[j])
        error = scale * (0.7 * match[w, t] + 0.7 * rng.standard_normal(len(w)))
        profile = -(0.03 + 0.01 * educ[w]) * ((age - 40) / 10) ** 2 + 0.01 * t
        hours_error = 0.4 * error + 0.1 * rng.standard_normal(len(w))
        yield pd.DataFrame(
            {
                "worker": (start + w) * 7919 + 10**9,
                "firm": j * 104_729 + 10**6,
                "year": (2000 + t).astype(np.int16),
                "age": age.astype(np.int8),
                "educ": educ[w].astype(np.int8),
                "female": female[w],
                "job": job[w, t].astype(np.int16),
                "industry": industry[j].astype(np.int8),
                "market": (j // FIRMS_PER_MARKET).astype(np.int16),
                "y": 4.5 + alpha[w] + psi[j] + profile + error,
                "y_job": 4.5 + alpha[w] + psi[j] + job_pay[job[w, t]] + profile + error,
                "hours": 7.4 + 0.2 * alpha[w] + psi_hours[j] + hours_error,
                "alpha": alpha[w],
                "psi": psi[j],
                "psi_hours": psi_hours[j],
            }
        )
