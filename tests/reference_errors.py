"""The default standard error of a component, dense and literal. It shares no code with kssreg.

It follows "Variance of a component" in docs/methods.md. A *unit* is what is left out: a row or a
cluster. Vectors over rows are times the root of the weight, as in `Dense`.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from .reference import Dense


def bins(values, count, low=False, high=False):
    """Quantile bins. An end that is `low` or `high` is cut again, while 300 values lie beyond."""
    if count < 2:
        return np.zeros(len(values), int)
    ends = [1 / (count * part) for part in (3, 9, 27) if len(values) >= 300 * count * part]
    shares = [j / count for j in range(1, count)] + low * ends + high * [1 - end for end in ends]
    edges = np.quantile(values, shares, method="lower")
    edges += 1e-7 * np.abs(edges) + 1e-10 * np.abs(values).mean()  # ties share a bin
    return (values[:, None] > edges).sum(axis=1)


def margin(values, mover, most, fewest, tails=""):
    """Up to `most` bins of at least `fewest` units, movers apart; None if there is only one."""
    out = np.zeros(len(mover), int)
    for kind in (True, False):
        own, both = np.asarray(values, float)[mover == kind], tails == "both"
        high = both or (tails == "movers' top" and kind)
        out[mover == kind] = bins(own, min(most, len(own) // fewest), both, high)
    return 2 * out + mover if out.any() else None


def scaled(variance, size, wanted, cells):
    """Scale each cell so that `variance` times `size` has the sum of `wanted`."""
    out = variance.copy()
    for cell in np.unique(cells):
        own = cells == cell
        if wanted[own].sum() > 0 and variance[own] @ size[own] > 0:
            out[own] *= wanted[own].sum() / (variance[own] @ size[own])
    return out


def product_of_factors(squares, size, margins, mover):
    margins = [own for own in margins if own is not None] or [mover]
    variance = np.ones(len(size))
    for cells in 4 * margins:
        variance = scaled(variance, size, squares, cells)
    return variance


def margins_of(rows, squares, size):
    """The units' bins of each feature, in the order in which they are fitted.

    `rows` has `unit`, `worker`, `mover`, the weight `w`, `leverage`, `fitted`, the `length` in
    rows of the data and, if there are firms, the shrunken square of the firm's `effect`.
    """

    def over(key, values, how="sum"):
        return pd.Series(np.asarray(values, float)).groupby(rows[key].to_numpy()).agg(how)

    def of_worker(values):
        return over("worker", values)[rows.worker].to_numpy()

    mover, length = over("unit", rows.mover).to_numpy() > 0, over("unit", rows.length)
    design = [
        margin(over("unit", rows.leverage), mover, 10, 40),
        margin(length, mover, 6, 40),
        margin(over("unit", rows.w) / length, mover, 10, 40),
    ]
    firms = []
    if mover.any():
        career = of_worker(rows.length * rows.effect)
        firms = [
            margin(over("unit", rows.effect, "mean"), mover, 6, 150, "movers' top"),
            margin(over("unit", career, "mean"), mover, 6, 150),
        ]
    periods = of_worker(rows.length)
    pay = of_worker(rows.length * rows.fitted) / periods - np.average(rows.fitted, weights=rows.w)
    first = mover * product_of_factors(squares, size, design + firms, mover)
    noise = of_worker(rows.length**2 / rows.w * first[rows.unit]) / periods**2
    signal = np.average(pay**2, weights=rows.length)
    pay = over("unit", pay * signal / (signal + noise), "mean")
    return [*design, margin(pay, mover, 10, 150, "both"), *firms]


def shrunken_squares(data, weights, effect, scale):
    """Each row's squared firm effect, shrunk by eight times its noise given the other firms'."""
    weights = pd.Series(weights, data.index)
    in_match = weights.groupby([data.worker, data.firm]).transform("sum")
    in_career = weights.groupby(data.worker).transform("sum")
    precision = (weights * (1 - in_match / in_career)).groupby(data.firm).transform("sum") / scale
    squares = (effect - np.average(effect, weights=weights)) ** 2
    return squares * (squares.mean() / (squares.mean() + 8 / precision.to_numpy())) ** 2


def grid(p, b, mover):
    """Each unit's cell among up to 6 x 6 quantiles of P and B, of 50 units or more."""
    cells = mover.astype(int)
    for kind in (True, False):
        own = mover == kind
        count = min(6, int(np.sqrt(own.sum() / 50)))
        cells[own] += 2 * bins(p[own], count) + 12 * bins(b[own], count)
    return cells


def squared(c, s):
    """tr(C S C S), which for a diagonal S is Σ C² s s."""
    product = c @ s
    return np.sum(product * product.T)


def floored(linear, noise):
    return max(linear - noise, noise)


def is_mover(data):
    return data.groupby("worker").firm.transform("nunique").to_numpy() > 1


class Smooth(Dense):
    """A fit with its model of the error variances. `data` has `worker`, and `firm` if `groups` has.

    With `impute`, each stayer borrows from all movers' matches, as when there are under 200.
    """

    def __init__(self, data, groups, y, weights=None, clusters=None, center=True, impute=False):
        super().__init__(groups, y, weights, clusters, center)
        self.m, self.impute = np.eye(self.n) - self.hat, impute
        self.unit = np.unique(self.clusters, return_inverse=True)[1]
        self.inflation = self._inverse_blocks(self.clusters)
        self.members = np.eye(self.unit.max() + 1)[self.unit]
        self.length, self.weight = self.members.sum(axis=0), self.w @ self.members
        self.means = self.members * np.sqrt(self.w[:, None] / self.weight)  # orthonormal
        self.is_clustered = len(self.length) < self.n
        # Where whole workers are left out, nothing is known along their means.
        self.lacks_means = np.trace(self.q) < self.n - 0.5 and not self.by_rows.any()
        self.rows = pd.DataFrame({"worker": data.worker.to_numpy(), "unit": self.unit}).assign(
            mover=False, w=self.w, length=1, leverage=np.diag(self.hat), fitted=self.raw @ self.beta
        )
        if "firm" in groups:
            effect, scale = self.side("firm") @ self.beta, self.residual @ self.residual / self.df
            self.rows["effect"] = shrunken_squares(data, self.w, effect, scale)
            self.rows["mover"] = is_mover(data)
        self.mover = self.rows.mover.to_numpy() @ self.members > 0

    def _inverse_blocks(self, labels):
        out = np.zeros((self.n, self.n))
        for label in np.unique(labels):
            own = np.ix_(*[labels == label] * 2)
            values, vectors = np.linalg.eigh(np.eye(own[0].size) - self.hat[own])
            out[own] = vectors[:, values > 1e-9] / values[values > 1e-9] @ vectors.T[values > 1e-9]
        return out

    def _gaps(self, labels, among=slice(None)):
        """By the closed form, as a refit for each of a thousand rows is too slow."""
        return self._inverse_blocks(labels) @ self.residual

    def _imputation(self):
        """The variances along the units' means, as a matrix times the ones before imputation."""
        out, stayer = np.eye(len(self.mover)), ~self.mover
        if self.impute:
            out[stayer] *= 1 - self.length[stayer, None] * np.mean(1 / self.length[self.mover])
            out += np.outer(stayer * self.weight, self.mover / self.weight) / self.mover.sum()
        return out

    def products(self, y):
        """For each kind of variance: the units' sums of y times the leave-out residuals, and how
        many variances each sum holds."""
        own, sums = self.q @ y, self.members.T
        if not self.is_clustered:
            return [(y * self.left_out, np.ones(self.n))]
        if self.lacks_means:  # only the directions that move the coefficients count
            moved = self.left_out - self.residual
            return [(sums @ (own * moved), sums @ (np.diag(self.q) - np.diag(self.m)))]
        along = (own @ self.means) * (self.left_out @ self.means)
        across = sums @ (own * self.left_out) - along
        along += (self.by_rows * y * self.residual / np.diag(self.m)) @ self.means**2
        return [(across, self.length - 1), (self._imputation() @ along, np.ones(len(along)))]

    def plug_in(self, a):
        return self.pinv.T @ a @ self.pinv

    def cells(self, b):
        own = self.q @ b @ self.q if self.lacks_means else b
        return grid(np.diag(self.hat) @ self.members, np.diag(own) @ self.members, self.mover)

    @cached_property
    def shapes(self):
        """For each kind of variance, the product of factors that fits the squared residuals."""
        squares = [(np.abs(own), size) for own, size in self.products(self.residual)]
        margins = margins_of(self.rows, *squares[-1])
        return [product_of_factors(own, size, margins, self.mover) for own, size in squares]

    def errors(self, b):
        """The fitted covariance of the errors, for the component whose plug-in is y'By."""
        kinds, cells = zip(self.shapes, self.products(self.centered), strict=True), self.cells(b)
        found = [scaled(shape, size, unbiased, cells) for shape, (unbiased, size) in kinds]
        return np.diag(found[0][self.unit]) + self.means * (found[-1] - found[0]) @ self.means.T

    def corrected(self, b):
        """C, such that the leave-out estimate is y'Cy."""
        inner = self.q @ (b * self.same) @ self.q
        along = np.diag(self.means.T @ b @ self.means)
        added = self.means * (along @ self._imputation() - along) @ self.means.T
        ratio = (inner + self.q @ added @ self.q) @ self.inflation
        ratio += np.diag(self.by_rows * np.diag(b - inner + added) / np.diag(self.m))
        return b - (ratio @ self.m + self.m @ ratio.T) / 2

    def kss(self, b):
        return self.centered @ self.corrected(b) @ self.centered

    @property
    def total(self):
        """The kernel of var(y)."""
        root = np.sqrt(self.w / self.w.sum())
        return (np.eye(self.n) - np.outer(root, root)) / self.w.sum()

    def terms(self, b, of_total=0.0):
        """Of a leave-out estimate plus a multiple of var(y): 4 Σ (Cy)² s, 2 Σ C² s s, and what
        the errors' fourth cumulant adds."""
        c, s = self.corrected(b) + of_total * self.total, self.errors(b)
        gradient, m = 2 * c @ self.centered, np.diag(self.m)
        excess = np.sum(self.residual**4 - 3 * (m * np.diag(s)) ** 2)
        cumulants = max(excess, 0) / np.mean(m**4 + (m * (1 - m)) ** 2)
        tails = cumulants * (of_total / self.w.sum()) ** 2
        return gradient @ s @ gradient, 2 * squared(c, s), tails

    def se(self, b, of_total=0.0):
        linear, noise, tails = self.terms(b, of_total)
        return np.sqrt(floored(linear, noise) + tails)

    def curvature(self, b, q):
        """κ, from the covariance of the q leading directions and the rest of the estimate."""
        values, vectors = np.linalg.eigh(b)
        top = np.argsort(-np.abs(values))[:q]
        values, vectors = values[top], vectors[:, top]
        c, s = self.corrected(b - vectors * values @ vectors.T), self.errors(b)
        gradient, own = 2 * c @ self.centered, vectors.T @ s @ vectors
        cross = vectors.T @ s @ gradient
        linear = gradient @ s @ gradient - cross @ np.linalg.solve(own, cross)
        bend = np.abs(np.linalg.eigvals(values[:, None] * own)).max()
        return 2 * bend / np.sqrt(floored(linear, 2 * squared(c, s)))


def se_across(first, second, b):
    """That of the corrected y_1' B y_2, with rows left out. B need not be symmetric."""
    ratio, cells = np.diag(np.diag(b) / np.diag(first.m)), first.cells(b)
    half = (b - (ratio @ first.m + first.m @ ratio) / 2) / 2
    c = np.block([[0 * half, half], [half.T, 0 * half]])
    both, one, other = (
        (cells[:, None] == cells) @ (u.residual * v.left_out)
        for u, v in ((first, second), (first, first), (second, second))
    )
    own = [fit.errors(b) for fit in (first, second)]
    shared = np.sqrt(own[0] * own[1]) * both / np.sqrt(one * other)
    s = linalg.block_diag(*own) + np.kron([[0, 1], [1, 0]], shared)
    gradient = 2 * c @ np.append(first.centered, second.centered)
    return np.sqrt(floored(gradient @ s @ gradient, 2 * squared(c, s)))
