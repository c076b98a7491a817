"""Caching, and other joblib back ends."""

import signal
import subprocess
import sys
from pathlib import Path

import joblib
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from skepi import HHH4Regressor
from skepi.compose import LastValueBaseline
from skepi.datasets import make_panel
from skepi.model_selection import _backtest, backtest, compare

X, Y = make_panel(4, 60, random_state=0, return_X_y=True)
OPTIONS = {"start": 40, "horizons": (1, 2), "totals": True}

KILLED = """
import os, signal, sys
from tests.model_selection.test_long_runs import *
from skepi.model_selection import _backtest
fit, calls = _backtest.run_refit, []
def fit_until_killed(*arguments):
    calls.append(1)
    return fit(*arguments) if len(calls) < 8 else os.kill(os.getpid(), signal.SIGKILL)
_backtest.run_refit = fit_until_killed
backtest(HHH4Regressor(), X, Y, cache=sys.argv[1], **OPTIONS)
"""


@pytest.fixture
def fits(monkeypatch):
    calls, fit = [], _backtest.run_refit
    monkeypatch.setattr(
        _backtest, "run_refit", lambda *arguments: calls.append(1) or fit(*arguments)
    )
    return calls


def assert_identical(one, other):
    for a, b in ((one, other), (one.totals, other.totals)):
        pd.testing.assert_frame_equal(a.to_frame(), b.to_frame(), check_exact=True)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_run_resumes(tmp_path, fits):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL
    resumed = backtest(HHH4Regressor(), X, Y, cache=tmp_path, **OPTIONS)
    assert len(fits) == 21 - 7
    assert_identical(resumed, backtest(HHH4Regressor(), X, Y, **OPTIONS))


@pytest.mark.parametrize(
    ("model", "table", "counts", "n_refits"),
    [
        (HHH4Regressor(), X, Y, 0),
        (HHH4Regressor(family="poisson"), X, Y, 21),
        (HHH4Regressor(), X, Y + (X.index == 0), 21),
        (HHH4Regressor(), X.assign(population=2.0), Y, 21),
        (HHH4Regressor(), X, Y + (X["time"] == 59), 2),
    ],
)
def test_changes_never_hit_a_stale_entry(tmp_path, fits, model, table, counts, n_refits):
    backtest(HHH4Regressor(), X, Y, cache=tmp_path, **OPTIONS)
    fits.clear()
    again = backtest(model, table, counts, cache=tmp_path, **OPTIONS)
    assert len(fits) == n_refits
    assert_identical(again, backtest(model, table, counts, **OPTIONS))


def test_a_damaged_entry_is_made_again(tmp_path, fits):
    first = backtest(HHH4Regressor(), X, Y, cache=tmp_path, start=58, totals=True)
    next(tmp_path.iterdir()).write_bytes(b"half a file")
    assert_identical(backtest(HHH4Regressor(), X, Y, cache=tmp_path, start=58, totals=True), first)
    assert len(fits) == 3


def test_dask_gives_the_serial_results():
    distributed = pytest.importorskip("distributed")
    models = {"last": LastValueBaseline(), "hhh4": HHH4Regressor()}
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.Client(**cluster) as client, joblib.parallel_config(backend="dask"):
        remote = compare(models, X, Y, n_jobs=-1, **OPTIONS)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for name, result in compare(models, X, Y, **OPTIONS).results.items():
        assert_identical(remote.results[name], result)


class CountsThreads(LastValueBaseline):
    def fit(self, X, y):
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        return super().fit(X, y)


def test_workers_use_one_thread():
    with threadpool_limits(2):
        assert (backtest(CountsThreads(), X, Y, start=58).fits["status"] == "ok").all()
