"""`read_table` on a million clean rows, beside `pandas.read_csv`."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import femspde as fs
from benchmarks.measure import best_time, isolated, peak_gb, report

ROWS = 1_000_000
STATIONS = 2_000


def tables() -> dict[str, tuple[pd.DataFrame, dict[str, object]]]:
    """Each with the options that pandas writes and reads it with."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.uniform(-80, 80, (ROWS, 3)), columns=["lon", "lat", "temp_c"])
    station, day = np.divmod(np.arange(ROWS), ROWS // STATIONS)
    daily = numbers.round(3).assign(
        station=[f"S{k}" for k in station], date=np.datetime64("2011-01-01") + day
    )
    return {
        "Numbers of 4 decimals": (numbers.round(4), {}),
        "Numbers of 17 digits": (numbers, {}),
        "With stations and dates": (daily, {}),
        "The same, quoted": (daily, {"quoting": 2}),
        "The same, with decimal commas": (
            daily.assign(lon=numbers.lon.round(4)),
            {"sep": ";", "decimal": ","},
        ),
        "With a name for each row": (
            numbers.round(4).assign(id=numbers.index.map("P{}".format)),
            {},
        ),
    }


def measured(read: Callable[..., object], path: Path, options: dict) -> tuple[float, float]:
    return best_time(lambda: read(path, **options), 3), peak_gb()


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (table, options) in tables().items():
            table.to_csv(path, index=False, **options)
            options.pop("quoting", None)
            ours, our_memory = isolated(measured, fs.read_table, path, {})
            theirs, their_memory = isolated(measured, pd.read_csv, path, options)
            times = {"femspde, s": ours, "pandas, s": theirs, "Ratio": ours / theirs}
            rows.append(
                {"File": name, **times, "femspde, GB": our_memory, "pandas, GB": their_memory}
            )
    report(rows, "reading")


if __name__ == "__main__":
    main()
