"""The real day of ElaadNL sessions that the known answers are stated for.

The records are published by ElaadNL and are not ours to redistribute. `MCOT_CVX_DATA` names their folder.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from validation.findings import Skipped

# (cap in kW, ramp in kW a slot, epsilon): the optimal value
KNOWN_VALUES = {
    (450, None, 0.1): 0.4895229,
    (450, 40, 0.1): 0.9211119,
    (450, 40, 0.001): 0.8124438,
    (450, 40, 0): 0.8110978,
}
LOWEST_CAP = 393.98611  # kW, with no ramp limit


def data_file(name: str) -> Path:
    folder = Path(os.environ.get("MCOT_CVX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (path := folder / name).exists():
        raise Skipped(f"there is no {path.name} in {folder}; set MCOT_CVX_DATA to the folder that has it")
    return path


def elaadnl_file() -> Path:
    return data_file("elaadnl_2019.csv")


def real_day() -> pd.DataFrame:
    """The 575 sessions that start on a weekday of March 2019 (UTC), stacked on one day of 96 slots."""
    records = pd.read_csv(elaadnl_file(), sep=";", decimal=",", index_col="TransactionId")
    start = pd.to_datetime(records.UTCTransactionStart, dayfirst=True)
    is_chosen = (start.dt.month == 3) & (start.dt.day_of_week < 5)
    records, start = records[is_chosen], start[is_chosen]
    arrival = 4 * start.dt.hour + start.dt.minute // 15
    stay = np.maximum(np.floor(4 * records.ConnectedTime + 0.5), 1)
    need = np.clip(np.floor(4 * records.ChargeTime + 0.5), 1, stay)
    power = np.array([4, 7.5, 12])[np.searchsorted([5.75, 9.75], records.MaxPower, side="right")]
    return pd.DataFrame({"arrival": arrival, "departure": arrival + stay, "need": need, "power": power})
