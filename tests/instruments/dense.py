"""UJIVE, 2SLS and OLS by dense algebra, read literally. It shares no code with the package."""

import numpy as np
import pandas as pd


def dummies(*columns):
    return pd.get_dummies(pd.Series(list(zip(*columns, strict=True)))).to_numpy(float)


def hat(x):
    return x @ np.linalg.pinv(x, rcond=1e-10)


def ujive(y, d, z, w, weights=None, clusters=None, center=False):
    """The table of the three estimators; and UJIVE's robust t statistic, as a function."""
    n = len(y)
    weights = np.ones(n) if weights is None else np.asarray(weights, float)
    clusters = np.arange(n) if clusters is None else np.asarray(clusters)
    y, d = np.asarray(y, float), np.asarray(d, float)
    if center:
        y, d = (v - np.average(v, weights=weights) for v in (y, d))
    root = np.sqrt(weights)
    y, d, z, w = root * y, root * d, root[:, None] * z, root[:, None] * w
    m, m_w = np.eye(n) - hat(np.hstack([z, w])), np.eye(n) - hat(w)
    h = m_w - m
    ratio, scaling, scaling_all = np.zeros((3, n, n))
    for cluster in np.unique(clusters):
        block = np.ix_(clusters == cluster, clusters == cluster)
        ratio[block] = h[block] @ power(m[block], -1)
        scaling[block] = power(m_w[block], -0.5)
        scaling_all[block] = power(m[block], -0.5)
    g = h - ratio @ m
    assert np.abs(g[clusters[:, None] == clusters]).max() < 1e-7, "a cluster predicts itself"
    members = dummies(clusters).T

    table = {}
    for name, a in {"OLS": m_w, "2SLS": h, "UJIVE": g}.items():
        coef = (a @ d) @ y / ((a @ d) @ d)
        u = y - coef * d
        plain = (m_w @ u) * (a @ d)
        further = 0 if name == "OLS" else (a.T @ u) * (m @ d)
        errors = [np.linalg.norm(members @ s) / abs((a @ d) @ d) for s in (plain + further, plain)]
        table[name] = [coef, *errors]

    estimate = table["UJIVE"][0]
    both = np.column_stack([y - estimate * d, d])
    z_d, errors = (g @ d)[:, None], (scaling_all @ m @ d)[:, None]
    scores = members @ ((scaling @ m_w @ both) * z_d + (g.T @ both) * errors)
    count = np.trace(h)
    (uu, ud), (_, dd) = positive((m @ both).T @ (ratio + ratio.T) @ (m @ both) / (2 * count))
    products = np.array([[uu * dd + ud**2, 2 * ud * dd], [2 * ud * dd, 2 * dd**2]])
    scale = np.outer(*2 * [np.linalg.norm(scores, axis=0)])
    linear = scale * positive((scores.T @ scores - 2 * count * products) / scale)
    covariance = linear + (count + 1) * products

    def statistic(value):
        if value is None:
            linear = max(scores[:, 1] @ scores[:, 1] - 2 * count * products[1, 1], 0)
            return (g @ d) @ d / np.sqrt(linear + (count + 1) * products[1, 1])
        mix = np.array([1, estimate - value])
        return (g @ d) @ both @ mix / np.sqrt(mix @ covariance @ mix)

    return pd.DataFrame(table, ["coef", "se", "se_homogeneous"]).T, statistic


def positive(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ np.diag(np.maximum(values, 0)) @ vectors.T


def power(block, exponent):
    """A power of a symmetric matrix, on its range."""
    values, vectors = np.linalg.eigh(block)
    kept = values > 1e-9
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def refitted_instrument(d, z, w, clusters):
    """D less its prediction from the other clusters, taken off D; each net of the controls."""
    x, m_w = np.hstack([z, w]), np.eye(len(d)) - hat(w)
    instrument = m_w @ d
    for cluster in np.unique(clusters):
        inside = clusters == cluster
        error = d[inside] - x[inside] @ np.linalg.lstsq(x[~inside], d[~inside], rcond=None)[0]
        instrument[inside] -= m_w[np.ix_(inside, inside)] @ error
    return instrument
