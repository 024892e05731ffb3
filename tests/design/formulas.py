"""Seeded formulas: sound ones, and ones with every kind of mistake."""

import warnings

import numpy as np
import pandas as pd

from kssreg import KSSError, KSSModel

PIECES = [
    *("y", "x", "z", "g", "worker", "firm", "year", "flag", "class", "`a b`", "a.b", "nope", "C"),
    *("C(g)", "C(firm)", "C(worker)", "C(year, Sum)", "C(g, Treatment(1))", "C(g, Treatment('q'))"),
    *(
        "I(x**2)",
        "I(year^2)",
        "np.log(x)",
        "bs(x, df=4)",
        "center(z)",
        "poly(x, 2)",
        "{x+z}",
        "Q('x')",
    ),
    *(
        "lag(x)",
        "lag(x, time=year)",
        "firm[x]",
        "firm[[z]]",
        "i.year",
        "C(firm, year)",
        "C()",
        "I(g)",
    ),
    *(
        "0",
        "1",
        "2",
        "1.5",
        "1e3",
        ".",
        "x > 0",
        "np.ones(3)",
        "I(1)",
        "I(None)",
        "np",
        "len",
        "x[0]",
    ),
]
OPERATORS = [*"++++++**::-/|^", "**", "%in%", "~"]
JUNK = [*"()[]{}`'\",.=#!&<@$\\\n\t\0 é²", "C(", "I(", "lambda", "not ", "if", "**", "~", "|", "-"]


def rows():
    rng, n = np.random.default_rng(0), 72
    data = pd.DataFrame(rng.random((n, 7)), columns=["y", "x", "z", "class", "a b", "a.b", "C"])
    return data.assign(
        worker=np.arange(n) // 4,
        year=np.arange(n) % 4,
        firm=rng.integers(3, size=n),
        g=rng.choice(list("abc"), n),
        flag=rng.random(n) < 0.5,
    )


def _side(rng, depth=0):
    parts = []
    for _ in range(rng.integers(1, 5 - depth)):
        own = (
            f"({_side(rng, depth + 1)})"
            if depth < 2 and rng.random() < 0.15
            else rng.choice(PIECES)
        )
        parts += [own, rng.choice(OPERATORS)]
    return " ".join(parts[:-1])


def wild(seed):
    rng = np.random.default_rng(seed)
    text = f"{'y' if rng.random() < 0.9 else _side(rng, 2)} ~ {_side(rng)}"
    for _ in range(rng.poisson(0.5)):
        at = rng.integers(len(text) + 1)
        text = (
            text[:at]
            + JUNK[rng.integers(len(JUNK))] * rng.integers(2)
            + text[at + rng.integers(2) :]
        )
    return text


def fuzz(seeds):
    """How many formulas gave results and how many a KSSError; and those that did anything else.
    Only a model that no rows are left for may be refused after `from_formula`."""
    data, counts, faults = rows(), {"results": 0, "refused": 0}, []
    for formula in map(wild, seeds):
        model = None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model = KSSModel.from_formula(formula, data, eval_env={})
                res = model.fit()
                res.summary(), res.params, res.predict(data)
            counts["results"] += 1
        except KSSError as error:
            counts["refused"] += 1
            # A pruned row can lie beyond a spline's knots, and then has no prediction.
            is_due = any(words in str(error) for words in ("No rows are left", "extend beyond"))
            if model is not None and not is_due:
                faults.append((formula, f"late: {error}"))
        except Exception as error:
            faults.append((formula, repr(error)))
    return counts, faults


if __name__ == "__main__":
    import sys

    found, wrong = fuzz(range(*map(int, sys.argv[1:] or [20_000])))
    print(found, *wrong, sep="\n")
    sys.exit(bool(wrong))
