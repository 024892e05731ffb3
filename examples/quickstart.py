"""Fit a simulated worker-firm panel, and set the truth beside the three estimates."""

from kssreg import KSSModel, simulate

data = simulate.panel(workers=40_000, firms=4_000, move_rate=0.25)
res = KSSModel.from_formula("y ~ C(worker) + C(firm) + x", data).fit()
print(res.summary())

truth = simulate.truth(data.loc[res.resid.index])
print()
print(res.variance_components().join(truth, how="inner").round(4))
