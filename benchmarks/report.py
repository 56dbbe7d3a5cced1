"""The time and the size of the report for 10,000 stations on the globe, beside their fit."""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.measure import data_folder, report, timed
from femspde.inference import fit_automatically


def main() -> None:
    table = pd.read_csv(data_folder() / "gsod_global_20110705.csv")[["lon", "lat", "temp_c"]]
    fit_automatically("temp_c ~ 1", table[::100], ("lon", "lat"), lonlat=True)  # loads kernels
    fitting, posterior = timed(
        lambda: fit_automatically("temp_c ~ 1", table, ("lon", "lat"), lonlat=True)
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        writing, _ = timed(lambda: posterior.report(path, unit="°C"))
        size = path.stat().st_size / 1e6
    report([{"Fit, s": fitting, "Report, s": writing, "MB": size}], "report")


if __name__ == "__main__":
    main()
