import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import TimeSeriesSplit

from skepi.datasets import make_panel
from skepi.model_selection import PanelTimeSeriesSplit


@given(
    n_splits=st.integers(2, 4),
    test_size=st.integers(1, 3),
    gap=st.integers(0, 2),
    window=st.none() | st.integers(1, 9),
)
def test_cuts_periods_as_scikit_learn_cuts_rows(n_splits, test_size, gap, window):
    X = make_panel(3, 20, random_state=0).X.sample(frac=1, random_state=0)
    sizes = {"n_splits": n_splits, "test_size": test_size, "gap": gap, "max_train_size": window}
    folds = zip(
        PanelTimeSeriesSplit(**sizes).split(X),
        TimeSeriesSplit(**sizes).split(np.arange(20)),
        strict=True,
    )
    for ours, theirs in folds:
        for rows, periods in zip(ours, theirs, strict=True):
            assert sorted(X["time"].iloc[rows]) == sorted(periods.repeat(3))


def test_too_many_folds(panel):
    with pytest.raises(ValueError, match="no training data in 60 periods"):
        list(PanelTimeSeriesSplit(30, 2).split(panel.X))
