"""The paper's application: do older and younger workers get the same firm effects?

    python examples/older_and_younger.py [panel.csv]

The file needs the columns worker, firm, year, y and age. Without one, a panel is simulated in
which the effects are the same.
"""

import sys

import pandas as pd

import kssreg

if len(sys.argv) > 1:
    data = pd.read_csv(sys.argv[1])
    data["older"] = data.groupby("worker")["age"].transform("min") >= 35
    data["size"] = data.groupby(["firm", "year"])["y"].transform("size")
else:
    data = kssreg.simulate.panel(workers=20_000, firms=1_000)

formula = "y ~ C(worker) + C(firm) + C(year)"
pooled = kssreg.KSSModel.from_formula(formula, data).fit(controls="partial")
groups = kssreg.compare_effects(formula, data, effect="firm", by="older", controls="partial")

fits = {"pooled": pooled, "younger": groups.results[False], "older": groups.results[True]}
print(kssreg.compare(fits, estimators=["PI", "KSS"]).summary())  # Table 2
print(pooled.project("firm", "older * np.log(size)").summary())  # Table 4
print(groups.summary())  # groups.plot() draws Figure 2
print(pooled.component("var(firm)").summary())  # Table 5
