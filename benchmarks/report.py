"""The time and the size of the report for 10,000 stations on the globe, beside their fit."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.measure import best_time, data_folder, report, timed
from femspde.inference import fit_automatically


def main() -> None:
    source = data_folder().resolve() / "gsod_global_20110705.csv"
    table = pd.read_csv(source)[["lon", "lat", "temp_c"]]
    fitting, posterior = timed(
        lambda: fit_automatically("temp_c ~ 1", table, ("lon", "lat"), lonlat=True)
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        writing, _ = timed(lambda: posterior.report(path))

        def command(*more: str) -> float:
            line = [sys.executable, "-m", "femspde", "krige", str(source), "--value", "temp_c"]
            line += ["--grid", "-o", "map.tif", *more]
            return best_time(lambda: subprocess.run(line, cwd=folder, check=True), 3)

        plain = command()
        added = command("--report", path.name) - plain
        times = {"Fit": fitting, "Command": plain, "Added by --report": added, "report()": writing}
        report([times | {"MB": path.stat().st_size / 1e6}], "report")


if __name__ == "__main__":
    main()
