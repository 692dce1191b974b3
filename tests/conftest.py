import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported lives for the whole run, so the garbage collector need not search it meanwhile."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.set_threshold(10_000)  # Numba and CVXPY make objects so fast that 700 means constant searching
        gc.enable()


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real charging records, which are not ours to redistribute."""
    folder = Path(os.environ.get("MCOT_CVX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "elaadnl_2019.csv").exists():
        pytest.skip(f"no real charging records in {folder}; set MCOT_CVX_DATA to their folder")
    return folder
