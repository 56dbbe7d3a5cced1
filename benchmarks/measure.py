"""What the benchmarks share. Run each from the repository's root: python -m benchmarks.<name>"""

import argparse
import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull

import femspde as fs

OUTPUT = Path("output")
warnings.simplefilter("ignore", fs.MeshWarning)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    return min(timed(work)[0] for _ in range(repeats))


def side_by_side(small: Callable[[], Any], large: Callable[[], Any], rounds: int) -> list[float]:
    """The median times of both. They take turns, so that both meet the machine's changes."""
    small()
    times = [(timed(small)[0], timed(large)[0], timed(small)[0]) for _ in range(rounds)]
    before, during, after = zip(*times, strict=True)
    return [statistics.median(before + after), statistics.median(during)]


def peak_gb() -> float:
    """This process's peak resident memory, on Linux."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(rows: Any, name: str) -> None:
    """Print a Markdown table, and keep it in the output folder."""
    table = pd.DataFrame(rows)

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return (
                "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
            )
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [
        list(table.columns),
        ["---"] * table.shape[1],
        *table.astype(object).map(cell).to_numpy(),
    ]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / f"{name}.md").write_text(text)
    print(text, flush=True)


def data_folder() -> Path:
    parser = argparse.ArgumentParser()
    parser.add_argument("--data", type=Path, default="../shared/data", help="the reference data")
    folder = parser.parse_args().data
    if not folder.is_dir():
        parser.error(f"there is no folder {folder}; docs/benchmarks.md lists the data's sources")
    return folder


def even_sphere(nodes: int) -> fs.Mesh:
    """The Earth with exactly this many nodes, on a Fibonacci spiral."""
    height = 1 - (2 * np.arange(nodes) + 1) / nodes
    turn = np.pi * (3 - 5**0.5) * np.arange(nodes)
    ring = np.sqrt(1 - height**2)
    vertices = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
    return fs.Mesh(6371.0088 * vertices, ConvexHull(vertices).simplices)


def square_mesh(nodes: int) -> fs.Mesh:
    """The unit square and a margin, with about this many nodes."""
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    return fs.plane_mesh(boundary=square, max_edge=1.365 / nodes**0.5, margin=0.3)


def square_data(mesh: fs.Mesh, count: int, seed: int = 0) -> pd.DataFrame:
    """A Matérn field of range 0.2 and sigma 1 as `truth`, and with noise of sd 0.3 as `z`."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"])
    truth = mesh.projector(table) @ fs.Matern(mesh, range=0.2, sigma=1).sample(rng=rng)[0]
    return table.assign(truth=truth, z=truth + rng.normal(0, 0.3, count))


def square_model(mesh: fs.Mesh, table: pd.DataFrame) -> fs.Model:
    """The model of `square_data`, at its true parameters."""
    fields = {"field": fs.Matern(mesh, range=0.2, sigma=1)}
    return fs.Model("z ~ 1", table, coords=("x", "y"), fields=fields, family=fs.Gaussian(0.3))
