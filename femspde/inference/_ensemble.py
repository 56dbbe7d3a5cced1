"""Large ensembles of draws, in chunks that any executor can run and Zarr can store."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from femspde import _checks, _limits
from femspde._atomic import require_writable
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array, Seed
from femspde.inference._progress import iterate_tasks, progress_bar


def _draw(sampler: Callable[..., Array], task: tuple[int, int]) -> Array:
    size, seed = task
    return np.asarray(sampler(size=size, rng=seed))


def ensemble(
    sampler: Callable[..., Array],
    size: int,
    *,
    chunk: int = 16,
    rng: Seed = None,
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Any:
    """`size` draws, which depend on `rng` and `chunk` but not on where they are computed.

    Args:
        sampler: Any method that takes `size` and `rng`, such as `field.sample`, `posterior.sample`
            or a spectral model's `simulate`. Its other arguments, such as `new`, go in `options`.
        chunk: Draws in each task.
        executor: A Dask client or a `concurrent.futures` executor.
        store: A new folder, to which the chunks stream as the Zarr array that is returned.
    """
    if not callable(sampler):
        raise InputError("sampler must be a method such as field.sample.")
    starts = range(0, _checks.count("size", size), _checks.count("chunk", chunk))
    seeds = _checks.generator(rng).integers(2**63, size=len(starts)).tolist()
    tasks = [(min(chunk, size - start), seed) for start, seed in zip(starts, seeds, strict=True)]

    def collect(create: Callable[[tuple[int, ...]], Any]) -> Any:
        with progress_bar("Simulating", "chunks", True, len(tasks)) as bar:
            for start, draws in zip(
                starts,
                iterate_tasks(_draw, partial(sampler, **options), tasks, executor, bar),
                strict=True,
            ):
                if not start:
                    target = create(draws.shape[1:])
                target[start : start + len(draws)] = draws
        return target

    def in_memory(shape: tuple[int, ...]) -> Array:
        _limits.enforce(
            "grid_cells", size * np.prod(shape, dtype=float), "The ensemble", "Give a store."
        )
        return np.empty((size, *shape))

    if store is None:
        return collect(in_memory)
    zarr = require("zarr", "dask")
    if os.path.lexists(store):
        raise InputError(f"store: {os.fspath(store)!r} exists already.")
    # Built aside, so that an interrupted run cannot pass for a whole ensemble.
    with tempfile.TemporaryDirectory(
        dir=require_writable(store).parent, prefix=".femspde-"
    ) as folder:
        partial_store = os.path.join(folder, "draws")
        collect(
            lambda shape: zarr.create_array(
                partial_store, shape=(size, *shape), chunks=(chunk, *shape), dtype=float
            )
        )
        os.replace(partial_store, store)
    return zarr.open_array(os.fspath(store), mode="r")
