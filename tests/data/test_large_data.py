"""Memory-mapped, sparse and Dask input give what a dense array gives."""

import os
import subprocess
import sys
import tracemalloc

import dask.array as da
import joblib
import numpy as np
import pytest
from cases import CASES, assert_same, make_data
from distributed import Client, LocalCluster
from scipy import sparse

import hdinfer as hd
from hdinfer.data import sources
from hdinfer.design import candidates
from hdinfer.means import groups
from hdinfer.means.precision import bases


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture
def small_blocks(monkeypatch):
    for module in (candidates, sources):
        monkeypatch.setattr(module, "block_width", lambda n_rows: 7)
    monkeypatch.setattr(bases, "_WIDTH", 7)
    monkeypatch.setattr(groups, "KERNEL_WIDTH", 7)
    monkeypatch.setattr(candidates, "_PAIR_WIDTH", 16)


def wide_data():
    data = make_data(p=40)
    data["x17"] = data["x16"] + data["x17"] // 3
    return data, data.filter(like="x").to_numpy(copy=True)


def mapped(x, path, dtype, order):
    matrix = np.memmap(path / "x", dtype, "w+", shape=x.shape, order=order)
    matrix[:] = x
    return np.memmap(path / "x", dtype, "r", shape=x.shape, order=order)


CONTAINERS = {
    "int8 rows": lambda x, path: mapped(x, path, np.int8, "C"),
    "float32 columns": lambda x, path: mapped(x, path, np.float32, "F"),
    "csr": lambda x, path: sparse.csr_matrix(x),
    "csc": lambda x, path: sparse.csc_array(x),
    "dask": lambda x, path: da.from_array(x, chunks=(25, 15)),
}


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_dense_result(case, container, tmp_path):
    data, x = wide_data()
    names = [f"snp{j}" for j in range(40)]
    expected = case.from_matrix(data, x, exog_names=names).fit()
    assert_same(case.from_matrix(data, CONTAINERS[container](x, tmp_path), exog_names=names).fit(), expected)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Set aside")
@pytest.mark.parametrize("container", ["float32 columns", "csr", "dask"])
@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_gaps_and_constants_are_handled_block_by_block(case, container, missing, tmp_path):
    data, x = wide_data()
    x[[0, 5], [0, 30]], x[:, 20], x[:, 21] = np.nan, 3, np.nan
    res = case.from_matrix(data, CONTAINERS[container](x, tmp_path), missing=missing).fit()
    assert res.excluded.to_dict() == {"x21": "constant", "x22": "all missing"}
    assert_same(res, case.from_matrix(data, x, missing=missing).fit())


def test_a_mapped_matrix_is_never_converted_whole(case, tmp_path, rng):
    x = mapped(rng.integers(3, size=(200, 30_000)), tmp_path, np.int8, "C")
    options = (
        {"window": 5} if case.model is hd.VariableRanking else {"n_resamples": 9} if case.is_two_sample else {"size": 1}
    )
    data = make_data(n=200)
    tracemalloc.start()
    (hd.TwoSampleMean(x[:100], x[100:]) if case.is_two_sample else case.from_matrix(data, x)).fit(**options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * 8 * x.size


def test_tall_data_needs_no_square_matrix():
    sim = hd.simulate.random_effects(5000, 30, 10, n_active=2)
    tracemalloc.start()
    res = hd.MultivariateRandomEffects(sim.endog, sim.exog).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(sim.active) <= set(res.selected)
    assert peak < 0.2 * 8 * 5000**2


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


def test_a_cluster_gives_the_dense_result(case, client):
    data, x = wide_data()
    with client.as_current():
        done = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        res = case.from_matrix(data, da.from_array(x, chunks=(80, 15))).fit()
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > done
        assert_same(res, case.from_matrix(data, x).fit())


def test_a_cluster_can_run_the_resamples(client, tmp_path):
    data, x = wide_data()
    res = CASES["linear"].from_matrix(data, mapped(x.T, tmp_path, np.int8, "C").T).fit()
    with client.as_current(), joblib.parallel_config(backend="dask"):
        table = res.multisplit(4, n_jobs=2, progress=True)
    np.testing.assert_allclose(table, res.multisplit(4))


def test_losing_a_worker_during_a_fit_changes_nothing(client, tmp_path):
    data, x = wide_data()
    armed, parent = tmp_path / "armed", os.getpid()

    def die_once(block):
        try:
            if os.getpid() != parent:
                armed.unlink()
                os._exit(1)
        except FileNotFoundError:
            pass
        return block

    with client.as_current():
        model = CASES["linear"].from_matrix(data, da.from_array(x, chunks=(80, 15)).map_blocks(die_once, dtype=float))
        armed.touch()
        res = model.fit()
    assert not armed.exists()
    assert_same(res, CASES["linear"].from_matrix(data, x).fit())


def test_importing_loads_nothing_heavy():
    code = "import sys, hdinfer; print([m for m in ('matplotlib', 'dask', 'statsmodels.api') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
