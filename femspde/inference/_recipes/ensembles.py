"""Large ensembles of draws, in chunks that any executor can run and Zarr can store."""

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from femspde import _checks, _limits
from femspde._atomic import folder_beside, require_writable
from femspde._errors import InputError
from femspde._optional import require
from femspde._types import Array, FilePath, Seed
from femspde.inference._tasks import Executor, iterate_tasks, progress_bar

if TYPE_CHECKING:
    from zarr import Array as ZarrArray

Target = TypeVar("Target", Array, "ZarrArray")


def _draw(sampler: Callable[..., Array], task: tuple[int, int]) -> Array:
    size, seed = task
    return np.asarray(sampler(size=size, rng=seed))


def ensemble(
    sampler: Callable[..., Array],
    size: int,
    *,
    chunk: int = 16,
    rng: Seed = None,
    executor: Executor | None = None,
    store: FilePath | None = None,
    **options: object,
) -> "Array | ZarrArray":
    """Many draws, which depend on `rng` and `chunk` but not on where they are computed.

    Args:
        sampler: Any method that takes `size` and `rng`, such as `field.sample`, `posterior.sample`
            or a spectral model's `simulate`.
        size: The number of draws.
        chunk: Draws in each task.
        rng: A seed or a Generator.
        executor: A Dask client or a `concurrent.futures` executor.
        store: A new folder, to which the chunks stream.
        **options: The sampler's other arguments, such as `new`.

    Returns:
        (size, *the shape of a draw): in memory, or as a Zarr array if there is a `store`.
    """
    if not callable(sampler):
        raise InputError("sampler must be a method such as field.sample.")
    starts = range(0, _checks.count("size", size), _checks.count("chunk", chunk))
    seeds = _checks.generator(rng).integers(2**63, size=len(starts)).tolist()
    tasks = [(min(chunk, size - start), seed) for start, seed in zip(starts, seeds, strict=True)]

    def collect(create: Callable[[tuple[int, ...]], Target]) -> Target:
        with progress_bar("Simulating", "chunks", True, len(tasks)) as bar:
            chunks = iterate_tasks(_draw, partial(sampler, **options), tasks, executor, bar)
            for start, draws in zip(starts, chunks, strict=True):
                if not start:
                    target = create(draws.shape[1:])
                target[start : start + len(draws)] = draws
        return target

    def in_memory(shape: tuple[int, ...]) -> Array:
        values = size * np.prod(shape, dtype=float)
        _limits.enforce("grid_cells", values, "The ensemble", "Give a store.")
        return np.empty((size, *shape))

    if store is None:
        return collect(in_memory)
    zarr = require("zarr", "dask")
    if os.path.lexists(store):
        raise InputError(f"store: {os.fspath(store)!r} exists already.")
    # Built aside, so that an interrupted run cannot pass for a whole ensemble.
    with folder_beside(require_writable(store)) as folder:
        unfinished = os.path.join(folder, "draws")
        on_disk = partial(zarr.create_array, unfinished, dtype=float)
        collect(lambda shape: on_disk(shape=(size, *shape), chunks=(chunk, *shape)))
        os.replace(unfinished, store)
    return zarr.open_array(os.fspath(store), mode="r")
