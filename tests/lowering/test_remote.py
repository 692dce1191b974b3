import os

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx.fleet import charging_problem, generate_sessions, usual_limits
from mcot_cvx.problem import program_of
from validation.bench import problems

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

# A worker that is killed leaves its sockets for the collector to close.
pytestmark = [
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def sessions():
    table = generate_sessions(1200, seed=3)
    return table.assign(site=np.array(["north", "south", "east"])[table.index % 3], count=table.index // 300)


def test_without_a_client_the_error_names_both_ways_out(sessions):
    with pytest.raises(mc.ModelError, match=r"distributed\.Client.*compute\(\)"):
        mc.Source(dd.from_pandas(sessions, npartitions=2))


def test_partitions_give_the_same_solution_and_stay_on_the_workers(client, sessions):
    limits = usual_limits(sessions)
    local, local_load = charging_problem(sessions, *limits)
    remote, remote_load = charging_problem(dd.from_pandas(sessions, npartitions=4), *limits)
    expected, solution = local.solve(), remote.solve()
    assert solution.value == pytest.approx(expected.value, rel=1e-8)
    np.testing.assert_allclose(solution.evaluate(remote_load), expected.evaluate(local_load), atol=1e-4)
    by_site = [s.evaluate(mc.E(p.y.start, by="site")) for s, p in ((solution, remote), (expected, local))]
    np.testing.assert_allclose(*by_site, rtol=1e-7)
    np.testing.assert_allclose(solution.std(remote_load), expected.std(local_load), atol=1e-4)
    signal = solution.signal()
    assert "_whole" not in vars(remote.x._table)
    for problem in (local, remote):
        assert abs(problem.respond(signal) - solution.kernel()).max() < 1e-9

    parts = program_of(remote).population._parts
    remote.replace(epsilon=0.05).solve()
    assert program_of(remote).population._parts is parts
    assert abs(solution.plan() - expected.plan()).max() < 1e-9
    assert solution.sample(0).equals(expected.sample(0))
    assert mc.verify(remote, max_conic_cells=0).ok


def test_each_partition_sorts_its_own_rows_by_group(client):
    sessions, *limits = problems.sites_data(4200, 4)
    remote = problems.sites(dd.from_pandas(sessions, npartitions=2), *limits)
    assert any((np.diff(rows) < 0).any() for rows in program_of(remote).population.map(lambda c: c.rows.positions))
    solution, expected = remote.solve(), problems.sites(sessions, *limits).solve()
    assert solution.value == pytest.approx(expected.value, rel=1e-8)
    assert abs(solution.plan() - expected.plan()).max() < 1e-9


def test_plans_are_kept_on_the_workers(client):
    rng = np.random.default_rng(0)
    rows, y = pd.DataFrame({"at": rng.random(100)}), mc.Choice({"at": rng.random(2100), "j": np.arange(2100)})
    pinned = {"marginal": mc.E(y.j == mc.Index("k", range(2100))) == 1 / 2100}
    remote, local = (
        mc.Problem(x, y, cost=abs(x["at"] - y["at"]), constraints=pinned, epsilon=0.02).solve()
        for x in (mc.Source(dd.from_pandas(rows, npartitions=2)), mc.Source(rows))
    )
    assert "Sinkhorn" in remote.stats.details["steps"]
    assert remote.value == pytest.approx(local.value, rel=1e-8)


def test_weights_groups_functions_and_empty_partitions(client, sessions):
    def declare(data):
        x, y = mc.Source(data, weights="count"), mc.Choice({"level": np.linspace(0, 12, 7)})
        cost = sum([mc.apply(lambda a, b: np.abs(a - b), x.power, y.level) / 1500] * 1500)
        return mc.Problem(x, y, cost=cost, constraints={"fair": mc.E(y.level, by="site") == [5, 6, 7]}, epsilon=0.5)

    frame = dd.from_pandas(sessions, npartitions=8)
    remote, local = declare(frame[frame["count"] < 3]).solve(), declare(sessions[:900]).solve()
    assert remote.value == pytest.approx(local.value, rel=1e-8)
    assert remote.duals["fair"].to_dict() == pytest.approx(local.duals["fair"].to_dict(), rel=1e-6)


def test_groups_on_several_keys_are_found_on_the_workers(client, sessions):
    def declare(data):
        x, y = mc.Source(data), mc.Choice({"level": np.linspace(0, 12, 7)})
        fair = mc.E(y.level, by=["site", x["count"] // 2, x.arrival + x["count"] > 40]) <= 5
        return mc.Problem(x, y, cost=(x.power - y.level) ** 2, constraints={"fair": fair}, epsilon=0.5)

    problem = declare(dd.from_pandas(sessions, npartitions=4))
    remote, local = problem.solve(), declare(sessions).solve()
    pd.testing.assert_series_equal(remote.duals["fair"], local.duals["fair"], atol=1e-6)
    assert "_whole" not in vars(problem.x._table)
    assert mc.verify(problem, remote).ok


def test_a_fault_in_a_later_partition_names_its_row(client, sessions):
    broken = sessions.assign(departure=sessions.departure.mask(sessions.index == 1100))
    problem, _ = charging_problem(dd.from_pandas(broken, npartitions=4), 1e4)
    with pytest.raises(mc.ModelError, match="is nan for row 1100"):
        problem.solve()


def test_infeasibility_is_explained(client, sessions):
    few = sessions[:200]
    problem, _ = charging_problem(dd.from_pandas(few, npartitions=2), 100)
    with pytest.raises(mc.InfeasibleError) as caught:
        problem.solve()
    lowest = charging_problem(few, 100)[0].tightest_bound("cap")
    assert caught.value.relaxation["cap"].max() == pytest.approx(lowest - 100, rel=1e-5)


def test_the_solve_survives_the_loss_of_a_worker(client, sessions):
    limits = usual_limits(sessions)
    problem, _ = charging_problem(dd.from_pandas(sessions, npartitions=4), *limits)
    killed = []

    def kill_one(iteration, error):
        if iteration == 2:
            holder = next(iter(client.who_has(program_of(problem).population._parts).values()))[0]
            worker = next(w for w in client.cluster.workers.values() if w.worker_address == holder)
            killed.append(worker.pid)
            worker.process.process._process.kill()

    value = problem.solve(progress=kill_one).value
    assert killed
    assert killed[0] not in client.run(os.getpid).values()
    assert value == pytest.approx(charging_problem(sessions, *limits)[0].solve().value, rel=1e-8)
