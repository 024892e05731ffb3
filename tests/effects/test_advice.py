"""Following a note's advice mends what the note warns of."""

import numpy as np
import pandas as pd
import pytest

from kssreg import KSSModel, KSSWarning, simulate


def test_teachers_with_one_class():
    rng = np.random.default_rng(0)
    teacher_of_class = np.repeat(np.arange(60), 1 + np.arange(60) % 4)
    classroom = np.repeat(np.arange(len(teacher_of_class)), 5)
    pupils = pd.DataFrame({"teacher": teacher_of_class[classroom], "classroom": classroom})
    quality = rng.normal(size=60)[pupils.teacher]
    pupils["score"], pupils["earnings"] = quality + rng.normal(size=(2, len(pupils)))

    def fit(subset):
        model = KSSModel.from_formula("score ~ 1 | teacher", pupils, subset, leave_out="classroom")
        return model.fit()

    everyone = fit(None)
    assert "drop them with subset=" in " ".join(str(everyone.summary()).split())
    with pytest.warns(KSSWarning, match="drop them with subset="):
        assert everyone.second_stage("earnings ~ teacher_effect").params.isna().all()
    res = fit(pupils.groupby("teacher")["classroom"].transform("nunique") > 1)
    stage = res.second_stage("earnings ~ teacher_effect")
    assert abs(stage.params["teacher_effect"] - 1) < 3 * stage.bse["teacher_effect"] < 0.5


def test_stayers_whose_errors_persist(recwarn):
    data = simulate.panel(workers=400, firms=10, periods=4)
    match = data.groupby(["worker", "firm"]).ngroup()
    data["y"] += np.random.default_rng(0).normal(0, 1, match.max() + 1)[match]
    is_stayer = data.groupby("worker")["firm"].nunique() == 1
    typical_se = {}
    for stayers in ("rows", "impute"):
        options = {"leave_out": "match", "stayers": stayers}
        res = KSSModel.from_formula("y ~ x | worker + firm", data, **options).fit()
        recwarn.clear()
        res.effects("firm")
        typical_se[stayers] = res.effects("worker")["se"][is_stayer].median()
        warned = sum("far too small" in str(warning.message) for warning in recwarn)
        assert warned == (stayers == "rows")
    assert 2 * typical_se["rows"] < typical_se["impute"]
