"""The yardstick: a slow, dense, literal reading of the paper. It shares no code with kssreg."""

import itertools
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd


def dummies(data, *columns):
    key = data.groupby(list(columns)).ngroup()
    return pd.get_dummies(key).to_numpy(float)


def least_squares(x, y):
    return np.linalg.lstsq(x, y, rcond=1e-10)[0]


@dataclass
class LeftOut:
    """Clusters; the columns that are left out with one that holds all their rows; and whether the
    rest of such a cluster's covariance is taken from its rows."""

    labels: np.ndarray
    held: np.ndarray | None = None
    by_rows: bool = False


class Dense:
    """OLS on named groups of columns. Every leave-out quantity comes from a refit.

    `clusters` are labels, or a `LeftOut`.
    """

    def __init__(self, groups, y, weights=None, clusters=None, center=True):
        self.raw, self.y = np.hstack(list(groups.values())), np.asarray(y, float)
        edges = np.cumsum([0, *(group.shape[1] for group in groups.values())])
        self.columns = dict(zip(groups, map(slice, edges[:-1], edges[1:]), strict=True))
        self.n, self.k = self.raw.shape
        self.w = np.ones(self.n) if weights is None else np.asarray(weights, float)
        root = np.sqrt(self.w)
        self.x, self.wy = root[:, None] * self.raw, root * self.y
        self.pinv = np.linalg.pinv(self.x, rcond=1e-10)
        self.beta = self.pinv @ self.wy
        self.hat = self.x @ self.pinv
        self.residual = self.wy - self.x @ self.beta
        self.df = self.n - round(np.trace(self.hat))
        left = clusters if isinstance(clusters, LeftOut) else LeftOut(clusters)
        self.clusters = np.arange(self.n) if left.labels is None else np.asarray(left.labels)
        self.centered = root * (self.y - center * np.average(self.y, weights=self.w))
        self.same = self.clusters[:, None] == self.clusters
        held = np.zeros((self.n, 0)) if left.held is None else root[:, None] * left.held
        held = held[:, [len(set(self.clusters[column != 0])) == 1 for column in held.T]]
        self.q = np.eye(self.n) - held @ np.linalg.pinv(held, rcond=1e-10)
        self.by_rows = held.any(axis=1) & left.by_rows
        self.left_out = self.q @ self._gaps(self.clusters)
        sigma = np.outer(self.q @ self.centered, self.left_out) * self.same
        self.sigma2 = np.diag(sigma).copy()
        if (
            not self.by_rows.any()
        ):  # y u' is unbiased for Σ Q, and so for its part along a level too
            sigma += 2 * np.outer(self.centered - self.q @ self.centered, self.left_out) * self.same
        if self.by_rows.any():
            rows = self.centered * self._gaps(np.arange(self.n), self.by_rows)
            sigma += np.diag(rows) - self.q @ np.diag(rows) @ self.q
            self.sigma2[self.by_rows] = rows[self.by_rows]
        self.sigma = (sigma + sigma.T) / 2
        self.covariance = self.pinv @ self.sigma @ self.pinv.T

    def _gaps(self, labels, among=slice(None)):
        """y less its prediction from a fit without its cluster."""
        gaps = np.zeros(self.n)
        for label in np.unique(labels[among]):
            out = labels == label
            gaps[out] = self.wy[out] - self.x[out] @ least_squares(self.x[~out], self.wy[~out])
        return gaps

    def side(self, *names, bare=None):
        """Rows by coefficients: the named groups' part of the fit, or `bare` in their place."""
        out = np.zeros_like(self.raw)
        for name in names:
            out[:, self.columns[name]] = self.raw[:, self.columns[name]] if bare is None else bare
        return out

    def moment(self, a, b, weights=None):
        """The A of a covariance over rows."""
        w = self.w if weights is None else np.asarray(weights, float)
        w = w / w.sum()
        product = (a - w @ a).T @ (w[:, None] * (b - w @ b))
        return (product + product.T) / 2

    def estimates(self, a):
        plug_in = self.beta @ a @ self.beta
        ho = self.residual @ self.residual / self.df * np.trace(self.pinv.T @ a @ self.pinv)
        return np.array([plug_in, plug_in - ho, plug_in - np.trace(a @ self.covariance)])

    def kernel(self, a):
        """C, such that the estimate is y'Cy."""
        b, m = self.pinv.T @ a @ self.pinv, np.eye(self.n) - self.hat
        inner = self.q @ (b * self.same) @ self.q
        along = 0 if self.by_rows.any() else 2 * ((b * self.same) @ self.q - inner)
        ratio = (inner + along) @ np.linalg.pinv(m * self.same, rcond=1e-10)
        ratio += np.diag(self.by_rows * np.diag(b - inner) / np.diag(m))
        return b - (ratio @ m + m @ ratio.T) / 2


def matches(data, slopes=()):
    """A worker at a firm. A stayer's holds his effect, and the rest comes from his rows."""
    return LeftOut(data.groupby(["worker", "firm"]).ngroup(), of_workers(data, slopes), True)


def stayers_apart(data):
    """Movers' matches are clusters; stayers' rows are each their own."""
    mover = data.groupby("worker")["firm"].transform("nunique").to_numpy() > 1
    return np.where(mover, data.groupby(["worker", "firm"]).ngroup(), -1 - np.arange(len(data)))


def of_workers(data, slopes=()):
    own = dummies(data, "worker")
    return np.hstack([own, *(own * data[[name]].to_numpy() for name in slopes)])


def left_out(data, leave_out, slopes=()):
    if leave_out == "match":
        return matches(data, slopes)
    return LeftOut(data[leave_out], of_workers(data, slopes)) if leave_out in data else None


def _graph(data):
    return nx.Graph((("w", w), ("f", f)) for w, f in zip(data.worker, data.firm, strict=True))


def _largest(data):
    parts = [
        {n for kind, n in part if kind == "w"} for part in nx.connected_components(_graph(data))
    ]
    parts = [data[data.worker.isin(part)] for part in parts]
    parts = sorted(
        (p for p in parts if p.firm.nunique() > 1), key=lambda p: (len(p), p.firm.nunique())
    )
    if len(parts) > 1 and len(parts[-1]) == len(parts[-2]):
        raise LookupError("two sets are equally large")
    return parts[-1] if parts else data[:0]


def _cutting(data, size):
    graph, found = _graph(data), set()
    for workers in itertools.combinations(data.worker.unique(), size):
        rest = graph.subgraph(set(graph) - {("w", w) for w in workers})
        if not nx.is_connected(rest):
            found.update(workers)
    return found


def leave_out_rows(data, level):
    """Algorithms 1 and 2 by brute force."""
    data = _largest(data)
    while found := _cutting(data, 1) or (level == 2 and _cutting(data, 2)):
        data = _largest(data[~data.worker.isin(found)])
    return data[data.groupby("worker").firm.transform("size") > 1].index


def split_variance(c, y, predictions, rough):
    """The conservative split-sample variance, pair by pair. Also the number of biased pairs."""
    p1, p2 = predictions
    n, lone = len(y), ~p2.any(axis=1)
    crossed = np.where(lone, rough, (y - p1 @ y) * (y - p2 @ y))
    total, biased = 4 * (c @ y) ** 2 @ crossed, 0
    for i, j in itertools.permutations(range(n), 2):
        tilde = c[i, j] ** 2 + 2 * np.sum(
            c[:, i] * c[:, j] * (p1[:, i] * p2[:, j] + p2[:, i] * p1[:, j])
        )
        own, other = (p2[a] if p1[a, b] else p1[a] for a, b in ((i, j), (j, i)))
        s_i, s_j = y[i] * (y[i] - own @ y), y[j] * (y[j] - other @ y)
        q_ij, q_ji = p1[i, j] and lone[i], p1[j, i] and lone[j]
        if not (own * other).any() and not q_ij and not q_ji:
            product = s_i * s_j
        elif not (p1[i, j] or p2[i, j] or lone[i] or q_ji):
            product = crossed[i] * s_j
        elif not (p1[j, i] or p2[j, i] or lone[j] or q_ij):
            product = s_i * crossed[j]
        else:
            biased += 1
            product = s_i * rough[j] if not q_ij else rough[i] * (rough[j] if q_ji else s_j)
            product *= tilde < 0
        total -= 2 * tilde * product
    return total, biased


def three_out_variance(x, y, centered, linear, quadratic):
    """Σ U_ij y_j U_ik y_k s(i|jk) + Σ V_ij π(i, j), with a refit for every triple."""
    n = len(y)
    m = np.eye(n) - x @ np.linalg.pinv(x)
    total = 0.0
    for i, j in itertools.permutations(range(n), 2):
        for k in set(range(n)) - {i}:
            keep = np.setdiff1d(np.arange(n), [i, j, k])
            s = centered[i] * (y[i] - x[i] @ least_squares(x[keep], y[keep]))
            weight = (m[i, i] * m[j, k] - m[i, j] * m[i, k]) / (m[i, i] * m[j, j] - m[i, j] ** 2)
            total += (
                (linear[i, j] * linear[i, k] + quadratic[i, j] * weight)
                * centered[j]
                * centered[k]
                * s
            )
    return total
