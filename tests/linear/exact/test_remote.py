import pytest

import mcot_cvx as mc
from mcot_cvx import fleet

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_partitions_give_the_same_optimum_and_the_same_explanation():
    sessions = fleet.generate_sessions(1200, slots=24)
    cap, found = fleet.usual_limits(sessions, 24)[0], []
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.Client(processes=False, protocol="tcp://", n_workers=1, threads_per_worker=1, **options):
        for data in (sessions, dd.from_pandas(sessions, npartitions=3)):
            solution = fleet.charging_problem(data, cap, epsilon=0, slots=24)[0].solve()
            with pytest.raises(mc.InfeasibleError) as caught:
                fleet.charging_problem(data, cap / 2, epsilon=0, slots=24)[0].solve()
            found.append((solution.value, solution.plan().nnz, caught.value.relaxation["cap"].sum()))
    assert found[1] == pytest.approx(found[0], rel=1e-7)
