"""Following a note's advice mends what the note warns of."""

import numpy as np
import pandas as pd
import pytest

from kssreg import KSSModel, KSSWarning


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
