"""Panels with known truth, and Monte Carlo experiments on a fitted design."""

import numpy as np
import pandas as pd

from kssreg._api.monte_carlo import MonteCarlo, monte_carlo
from kssreg._base.arrays import Array
from kssreg._base.checks import require_choice
from kssreg._registers import SIZES
from kssreg._registers import blocks as register_blocks
from kssreg.errors import KSSError

__all__ = ["MonteCarlo", "monte_carlo", "panel", "register", "stochastic_blocks", "truth"]


def panel(
    workers: int = 5000,
    firms: int = 300,
    periods: int = 2,
    *,
    move_rate: float = 0.3,
    blocks: int = 1,
    between: float = 0.01,
    noise: float = 0.15,
    variance: str = "size",
    df: float = np.inf,
    match_share: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate a balanced worker-firm panel: y = 3 + alpha + psi + 0.05 x + error.

    Firm sizes are log-normal, larger firms pay more, and better workers start at better firms.

    Parameters
    ----------
    workers, firms, periods : int
    move_rate : float
        The chance that a worker draws a new firm each period.
    blocks : int
        The number of equally large markets.
    between : float
        The share of moves that go to another market.
    noise : float
        The root of the mean error variance.
    variance : {"size", "firm", "constant"}
        The error variance falls with the size of the firm, is drawn firm by firm, or is constant.
    df : float
        The degrees of freedom of Student's t errors, above 2; by default they are normal.
    match_share : float
        The share of the error variance that is common to a worker-firm match.
    seed : int

    Returns
    -------
    DataFrame
        `worker`, `firm`, `year`, `x` and `y`; the observables `size`, `block` and `older`; and
        the truth: `alpha`, `psi`, `mean` (of y) and `variance` (of the error).

    Examples
    --------
    >>> panel(workers=100, firms=5, periods=3).shape
    (300, 12)
    """
    require_choice("variance", variance, ("size", "firm", "constant"))
    shares = (move_rate, between, match_share)
    if (
        min(workers, periods, blocks) < 1
        or firms < blocks
        or df <= 2
        or not 0 <= min(shares) <= max(shares) <= 1
    ):
        raise KSSError(
            "A panel needs a worker, a period and a firm in each block, df above 2, and "
            "move_rate, between and match_share from 0 to 1."
        )
    rng = np.random.default_rng(seed)
    size, block = rng.lognormal(0, 1, firms), np.arange(firms) * blocks // firms
    psi = 0.12 * rng.standard_normal(firms) + 0.04 * np.log(size)
    edges = np.append(0, np.cumsum(size))
    bounds = edges[np.searchsorted(block, np.arange(blocks + 1))]

    def draw(market: Array) -> Array:
        return np.searchsorted(edges, rng.uniform(bounds[market], bounds[market + 1]), "right") - 1

    firm: Array = np.empty((workers, periods), np.int64)
    firm[:, 0] = draw(rng.integers(blocks, size=workers))
    for t in range(1, periods):
        jump = (rng.random(workers) < between) * rng.integers(1, max(blocks, 2), workers)
        offer = draw((block[firm[:, t - 1]] + jump) % blocks)
        firm[:, t] = np.where(rng.random(workers) < move_rate, offer, firm[:, t - 1])
    alpha = 0.28 * rng.standard_normal(workers) + 0.5 * psi[firm[:, 0]]
    worker, firm = np.repeat(np.arange(workers), periods), firm.ravel()

    def shocks(count: int) -> Array:
        if np.isinf(df):
            return rng.standard_normal(count)
        return rng.standard_t(df, count) * np.sqrt(1 - 2 / df)

    by_firm = {"size": 1 / size, "firm": rng.lognormal(0, 0.8, firms), "constant": np.ones(firms)}
    spread = by_firm[variance][firm] * noise**2 / by_firm[variance][firm].mean()
    match = np.unique(worker * firms + firm, return_inverse=True)[1]
    error = (
        np.sqrt(1 - match_share) * shocks(len(firm))
        + np.sqrt(match_share) * shocks(len(firm))[match]
    )
    x = rng.standard_normal(len(firm))
    mean = 3 + alpha[worker] + psi[firm] + 0.05 * x
    columns = {
        "worker": worker,
        "firm": firm,
        "year": np.tile(2000 + np.arange(periods), workers),
        "x": x,
        "y": mean + np.sqrt(spread) * error,
        "size": np.bincount(firm)[firm] / periods,
        "block": block[firm],
        "older": (rng.random(workers) < 0.5)[worker],
        "alpha": alpha[worker],
        "psi": psi[firm],
        "mean": mean,
        "variance": spread,
    }
    return pd.DataFrame(columns)


def stochastic_blocks(
    workers: int = 4000,
    firms: int = 100,
    blocks: int = 2,
    between: float = 0.005,
    *,
    variance: str = "size",
    df: float = np.inf,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate two periods of movers in markets that few of them cross: a bottleneck.

    With so few crossings, the firm variance is weakly identified, with q = `blocks` - 1.

    Parameters
    ----------
    workers, firms, blocks, between, variance, df, seed
        As in `panel`.

    Returns
    -------
    DataFrame
        As from `panel`.
    """
    return panel(
        workers,
        firms,
        move_rate=1,
        blocks=blocks,
        between=between,
        variance=variance,
        df=df,
        seed=seed,
    )


def register(size: str = "village", seed: int = 0) -> pd.DataFrame:
    """Simulate a social-security register: careers of any length, and errors that persist in a job.

    Parameters
    ----------
    size : {"village", "province", "state", "country"}
        About 60,000, 2.7 million, 13.5 million and 101 million rows.
    seed : int

    Returns
    -------
    DataFrame
        `worker`, `firm`, `year`, `age`, `educ`, `female`, `job`, `industry` and `market`; the
        outcomes `y`, `y_job` (with a job effect too) and `hours`; and the truth: `alpha`, `psi`
        and `psi_hours`.
    """
    require_choice("size", size, SIZES)
    return pd.concat(register_blocks(size, seed), ignore_index=True)


def truth(data: pd.DataFrame) -> pd.Series:
    """Compute the true components over the rows of a simulated panel.

    Parameters
    ----------
    data : DataFrame
        The estimation sample, such as `data.loc[res.resid.index]`.

    Returns
    -------
    Series
        Under the names of `KSSResults.variance_components`.
    """
    (worker, both), (_, firm) = np.cov(data["alpha"], data["psi"], ddof=0)
    names = ["var(worker)", "var(firm)", "cov(worker, firm)", "corr(worker, firm)"]
    return pd.Series([worker, firm, both, both / np.sqrt(worker * firm)], names, name="truth")
