"""Worker-firm panels with known truth, and Monte Carlo experiments on a fitted design.

Each panel follows the two-way model y = alpha + psi + controls + error (KSS, equation 6), where
`alpha` is the worker's effect and `psi` the firm's. Both are returned as columns, so that estimates
can be checked against `truth`. A *match* is the rows of one worker at one firm. A *block* is a
labour market: a set of firms between which most moves take place. A *mover* has several firms.

`cases` is apart: it simulates judges as instruments. `monte_carlo` is defined elsewhere and only
offered here. `register_blocks` yields a register in chunks of workers, which are not markets.
"""

from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from kssreg._api.monte_carlo import MonteCarlo, monte_carlo
from kssreg._base.arrays import Array
from kssreg._base.checks import require_choice, require_count
from kssreg._registers import SIZES, RegisterSize
from kssreg._registers import blocks as register_blocks
from kssreg.errors import KSSError

__all__ = ["MonteCarlo", "cases", "monte_carlo", "panel", "register", "stochastic_blocks", "truth"]

VariancePattern = Literal["size", "firm", "constant"]

# The made-up economy of `panel`, on the scale of log wages.
_INTERCEPT = 3
_X_SLOPE = 0.05
_WORKER_SD = 0.28  # of the part of alpha that is independent of the firm
_SORTING = 0.5  # the slope of alpha on the psi of the worker's first firm
_FIRM_SD = 0.12  # of the part of psi that is independent of size
_SIZE_PREMIUM = 0.04  # the slope of psi on the log of the firm's size
_LOG_VARIANCE_SD = 0.8  # of the log error variance over firms, under variance="firm"
_OLDER_SHARE = 0.5
_FIRST_YEAR = 2000

# The made-up courts of `cases`.
_JUDGES_PER_COURT = 20
_MOST_LENIENCY = 0.4  # with the cells' part, a chance of treatment then stays between 0 and 1
_CELL_CHANCE = 0.1  # the most that a cell adds to that chance, or takes from it


def panel(
    workers: int = 5000,
    firms: int = 300,
    periods: int = 2,
    *,
    move_rate: float = 0.3,
    blocks: int = 1,
    between: float = 0.01,
    noise: float = 0.15,
    variance: VariancePattern = "size",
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
        the truth: `alpha`, `psi`, `mean` (of y) and `variance` (of the error). `size` is the
        firm's mean number of workers in a period, not the log-normal size behind `psi` and
        `variance`. `older` is drawn for each worker, and has no bearing on y.

    Examples
    --------
    >>> panel(workers=100, firms=5, periods=3).shape
    (300, 12)
    """
    require_choice("variance", variance, get_args(VariancePattern))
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

    # Firms. Each owns a stretch of a line, as long as its size, and a block's firms are adjacent.
    size = rng.lognormal(0, 1, firms)
    block = np.arange(firms) * blocks // firms
    psi = _FIRM_SD * rng.standard_normal(firms) + _SIZE_PREMIUM * np.log(size)
    firm_edges = np.append(0, np.cumsum(size))
    block_edges = firm_edges[np.searchsorted(block, np.arange(blocks + 1))]

    def draw_firms(in_block: Array) -> Array:
        """A firm in each of these blocks, with probability proportional to its size."""
        points = rng.uniform(block_edges[in_block], block_edges[in_block + 1])
        return np.searchsorted(firm_edges, points, "right") - 1

    # Careers: each worker's firm in each period.
    careers: Array = np.empty((workers, periods), np.int64)
    careers[:, 0] = draw_firms(rng.integers(blocks, size=workers))
    for t in range(1, periods):
        leaves_block = rng.random(workers) < between
        block_shift = np.where(leaves_block, rng.integers(1, max(blocks, 2), workers), 0)
        offer = draw_firms((block[careers[:, t - 1]] + block_shift) % blocks)
        careers[:, t] = np.where(rng.random(workers) < move_rate, offer, careers[:, t - 1])
    alpha = _WORKER_SD * rng.standard_normal(workers) + _SORTING * psi[careers[:, 0]]

    # Rows, worker by worker.
    worker = np.repeat(np.arange(workers), periods)
    firm = careers.ravel()
    row_count = len(firm)

    def draw_shocks() -> Array:
        """An independent shock of variance 1 for each row."""
        if np.isinf(df):
            return rng.standard_normal(row_count)
        return rng.standard_t(df, row_count) * np.sqrt(1 - 2 / df)

    # All patterns are drawn, so that the later draws do not depend on which is chosen.
    relative_variance = {
        "size": 1 / size,
        "firm": rng.lognormal(0, _LOG_VARIANCE_SD, firms),
        "constant": np.ones(firms),
    }[variance]
    error_variance = relative_variance[firm] * noise**2 / relative_variance[firm].mean()
    match = np.unique(worker * firms + firm, return_inverse=True)[1]
    unit_error = (
        np.sqrt(1 - match_share) * draw_shocks() + np.sqrt(match_share) * draw_shocks()[match]
    )
    x = rng.standard_normal(row_count)
    mean = _INTERCEPT + alpha[worker] + psi[firm] + _X_SLOPE * x
    columns = {
        "worker": worker,
        "firm": firm,
        "year": np.tile(_FIRST_YEAR + np.arange(periods), workers),
        "x": x,
        "y": mean + np.sqrt(error_variance) * unit_error,
        "size": np.bincount(firm)[firm] / periods,
        "block": block[firm],
        "older": (rng.random(workers) < _OLDER_SHARE)[worker],
        "alpha": alpha[worker],
        "psi": psi[firm],
        "mean": mean,
        "variance": error_variance,
    }
    return pd.DataFrame(columns)


def stochastic_blocks(
    workers: int = 4000,
    firms: int = 100,
    blocks: int = 2,
    between: float = 0.005,
    *,
    variance: VariancePattern = "size",
    df: float = np.inf,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate two periods of movers in markets that few of them cross: a bottleneck.

    With so few crossings, the firm variance is weakly identified, in q = `blocks` - 1 directions.
    The paper has such a stochastic block model for two blocks (KSS, section 7). Every worker draws
    a second firm, and the few who draw their first again are not movers.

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


def register(size: RegisterSize = "village", seed: int = 0) -> pd.DataFrame:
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
    (var_worker, covariance), (_, var_firm) = np.cov(data["alpha"], data["psi"], ddof=0)
    components = {
        "var(worker)": var_worker,
        "var(firm)": var_firm,
        "cov(worker, firm)": covariance,
        "corr(worker, firm)": covariance / np.sqrt(var_worker * var_firm),
    }
    return pd.Series(components, name="truth")


def cases(
    judges: int = 200,
    cases_per_judge: int = 30,
    *,
    leniency: float = 0.3,
    session_size: int = 1,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate cases that are assigned to judges, for `JIVEModel`. The mean effect is 1.

    Within a cell, a court in one period, each session of cases goes to a random judge of the court.
    Cases that are likely to be treated have worse outcomes anyway, so OLS is too low.

    Parameters
    ----------
    judges, cases_per_judge : int
    leniency : float
        The most that a judge adds to the chance of treatment, or takes from it; up to 0.4.
    session_size : int
        The number of cases that are assigned together. Their errors are correlated.
    seed : int

    Returns
    -------
    DataFrame
        The columns are y, treated, judge, cell, session, the control x, and age, which is
        independent of all else.
    """
    require_count("judges", judges, 2)
    require_count("cases_per_judge", cases_per_judge, 1)
    require_count("session_size", session_size, 1, cases_per_judge)
    if not 0 <= leniency <= _MOST_LENIENCY:
        raise KSSError(f"leniency={leniency!r} must lie between 0 and {_MOST_LENIENCY}.")
    rng = np.random.default_rng(seed)
    n = judges * cases_per_judge
    session = np.arange(n) // session_size
    n_sessions = session[-1] + 1
    periods = cases_per_judge // session_size  # a judge has one session a period, on average
    judge = (np.arange(n_sessions) * judges // n_sessions)[session]
    cell = judge // _JUDGES_PER_COURT * periods + rng.integers(periods, size=n_sessions)[session]
    cell_effect = rng.uniform(-1, 1, cell.max() + 1)[cell]
    chance = 0.5 + _CELL_CHANCE * cell_effect + rng.uniform(-leniency, leniency, judges)[judge]
    # What the judge sees and we do not: standard normal, and half shared within a session.
    merit = (rng.standard_normal(n_sessions)[session] + rng.standard_normal(n)) / np.sqrt(2)
    treated = (special.ndtr(merit) < chance).astype(int)
    x, effect, noise = rng.standard_normal((3, n))
    y = (1 + effect / 2) * treated + (cell_effect + x + merit + noise) / 2
    columns = {"y": y, "treated": treated, "judge": judge, "cell": cell, "session": session}
    return pd.DataFrame({**columns, "x": x, "age": rng.integers(18, 70, n)})
