"""The selected inverse: Σ = P⁻¹ on the pattern of P's factor, supernode by supernode.

With D a supernode's columns and B the rows below them, and Y = L_BD L_DD⁻¹,

    Σ_BD = −Σ_BB Y        Σ_DD = (L_DD L_DDᵀ)⁻¹ − Yᵀ Σ_BD

and Σ_BB is already known from the supernodes further up the elimination tree (Takahashi, Fagan and
Chin 1973, "Formation of a sparse bus impedance matrix and its application to short circuit study").
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from femspde._compiled import kernel
from femspde._types import Array, Sparse
from femspde.linalg._entries import search
from femspde.linalg._sparse.symbolic import Supernodes
from femspde.linalg._threads import blas_threads, serial_blas

_SHARED_FROM = 2e8  # flops, below which a second thread is not worth starting
_NODE_OVERHEAD = 2e4  # flops that stand for the fixed cost of a supernode
_SHARES_PER_WORKER = 1.5  # subtrees smaller than an even share balance better
_MOST_SUBTREES = 1000  # more make a forest, not a dissection
_STRIP = 16  # columns mirrored at once, to stay in the cache

Run = tuple[int, int]  # supernodes from start to stop


def selected_inverse(nodes: Supernodes, factor: Sparse) -> Array:
    """Σ in the panels of `nodes`, from the lower Cholesky factor in compressed columns."""
    panels = np.empty(nodes.value_start[-1])
    workers = blas_threads()

    def sweep(run: Run) -> None:
        _sweep(nodes, factor.indptr, factor.indices, factor.data, panels, *run)

    trunk, subtrees = _divide(nodes, workers)
    for run in trunk:  # large blocks, which BLAS shares out itself
        sweep(run)
    with serial_blas(), ThreadPoolExecutor(workers) as pool:
        list(pool.map(sweep, subtrees) if len(subtrees) > 1 else map(sweep, subtrees))
    return panels


def _divide(nodes: Supernodes, workers: int) -> tuple[list[Run], list[Run]]:
    """Runs of supernodes: the top of the tree, then independent subtrees, largest first."""
    widths = np.diff(nodes.first)
    heights = np.diff(nodes.row_start)
    work = np.concatenate([[0], np.cumsum(widths * heights**2.0 + _NODE_OVERHEAD)])
    if workers == 1 or work[-1] < _SHARED_FROM:
        return [], [(0, len(widths))]
    starts = _subtree_starts(nodes)
    largest_share = work[-1] / (_SHARES_PER_WORKER * workers)
    trunk = []
    subtrees = []
    node = len(widths) - 1
    while node >= 0:
        subtree_work = work[node + 1] - work[starts[node]]
        if subtree_work > largest_share:
            trunk.append((node, node + 1))
            node -= 1
        else:
            subtrees.append((int(starts[node]), node + 1))
            node = int(starts[node]) - 1
    if len(subtrees) > _MOST_SUBTREES:
        return [], [(0, len(widths))]
    return trunk, sorted(subtrees, key=lambda run: work[run[0]] - work[run[1]])


@kernel()
def _subtree_starts(nodes: Supernodes) -> Array:
    """The first supernode of the subtree under each."""
    starts = np.arange(len(nodes.first) - 1)
    for node in range(len(starts)):
        below = nodes.row_start[node] + nodes.first[node + 1] - nodes.first[node]
        if below < nodes.row_start[node + 1]:
            parent = nodes.owner[nodes.rows[below]]
            starts[parent] = min(starts[parent], starts[node])
    return starts


@kernel(nogil=True)
def _sweep(
    nodes: Supernodes,
    indptr: Array,
    indices: Array,
    data: Array,
    panels: Array,
    start: int,
    stop: int,
) -> None:
    """Fill the panels from supernode `stop` − 1 down to `start`. All above must be filled."""
    tallest = 0
    for node in range(start, stop):
        tallest = max(tallest, nodes.row_start[node + 1] - nodes.row_start[node])
    known_space = np.empty(tallest * tallest)
    relative = np.empty(tallest, np.int64)
    column = np.zeros(len(nodes.owner))
    for node in range(stop - 1, start - 1, -1):
        first = nodes.first[node]
        width = nodes.first[node + 1] - first
        rows = nodes.rows[nodes.row_start[node] : nodes.row_start[node + 1]]
        below = len(rows) - width

        # Both are transposed: row j holds column j of the factor.
        triangle = np.zeros((width, width))  # L_DDᵀ
        rectangle = np.empty((width, below))  # L_BDᵀ
        for j in range(width):
            for at in range(indptr[first + j], indptr[first + j + 1]):
                column[np.uint64(indices[at])] = data[np.uint64(at)]
            for i in range(j, width):
                triangle[j, i] = column[first + i]
            for i in range(below):
                rectangle[j, i] = column[np.uint64(rows[width + i])]
            for i in range(j, len(rows)):
                column[np.uint64(rows[i])] = 0.0

        inverse = _invert_upper(triangle)
        top = np.dot(inverse, inverse.T)  # (L_DD L_DDᵀ)⁻¹
        panel = panels[nodes.value_start[node] : nodes.value_start[node + 1]].reshape(width, -1)
        if below:
            known = known_space[: below * below].reshape(below, below)  # Σ_BB
            _gather(nodes, panels, rows[width:], relative, known)
            weights = np.dot(inverse, rectangle)  # Yᵀ
            np.dot(weights, known, rectangle)  # now Yᵀ Σ_BB = −Σ_BDᵀ
            correction = np.dot(rectangle, weights.T)  # −Yᵀ Σ_BD
            for j in range(width):
                for i in range(width):
                    top[j, i] += correction[j, i]
                for i in range(below):
                    panel[j, width + i] = -rectangle[j, i]
        for j in range(width):
            for i in range(width):
                panel[j, i] = top[j, i]


@kernel(fastmath={"contract"})
def _invert_upper(upper: Array) -> Array:
    size = len(upper)
    inverse = np.zeros((size, size))
    for i in range(size - 1, -1, -1):
        row = inverse[i]
        row[i] = 1.0
        for k in range(i + 1, size):
            later = inverse[k]
            weight = upper[i, k]
            for j in range(size):
                row[j] -= weight * later[j]
        for j in range(i, size):
            row[j] /= upper[i, i]
    return inverse


@kernel()
def _gather(nodes: Supernodes, panels: Array, rows: Array, relative: Array, known: Array) -> None:
    """Copy Σ[rows, rows] out of the panels that hold it."""
    size = len(rows)
    holder = -1  # the supernode whose panel is being read
    height = 0
    for j in range(size):
        if nodes.owner[rows[j]] != holder:
            holder = nodes.owner[rows[j]]
            start = nodes.row_start[holder]
            height = nodes.row_start[holder + 1] - start
            at = start + rows[j] - nodes.first[holder]
            for i in range(j, size):
                while nodes.rows[at] != rows[i]:
                    at += 1
                relative[i] = at - start
        source = panels[nodes.value_start[holder] + (rows[j] - nodes.first[holder]) * height :]
        target = known[j, j:]
        places = relative[j:size]
        for i in range(len(target)):
            target[i] = source[np.uint64(places[i])]
    for strip in range(0, size, _STRIP):
        for i in range(strip + 1, size):
            for j in range(strip, min(strip + _STRIP, i)):
                known[np.uint64(i), np.uint64(j)] = known[np.uint64(j), np.uint64(i)]


@kernel(inline="always")
def _position(nodes: Supernodes, a: int, b: int) -> int:
    """Where Σ[a, b] stands in the panels, or −1."""
    row, column = max(a, b), min(a, b)
    node = nodes.owner[column]
    start, stop = nodes.row_start[node], nodes.row_start[node + 1]
    # The last rows are the fixed effects, which every observation has.
    at = stop - 1 - (len(nodes.owner) - 1 - row)
    if at < start or nodes.rows[at] != row:
        at = search(nodes.rows, start, stop, row)
    offset = nodes.value_start[node] + (column - nodes.first[node]) * (stop - start)
    return -1 if at < 0 else offset + at - start


@kernel(nogil=True)
def panel_positions(nodes: Supernodes, rows: Array, columns: Array) -> Array:
    found = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        found[k] = _position(nodes, rows[k], columns[k])
    return found


@kernel(nogil=True)
def row_variances(
    nodes: Supernodes, panels: Array, row_start: Array, columns: Array, data: Array
) -> tuple[Array, Array]:
    """bᵀΣb for each sparse row b with sorted columns, and whether the panels held every entry."""
    count = len(row_start) - 1
    variances = np.zeros(count)
    complete = np.full(count, True)
    for row in range(count):
        for a in range(row_start[row], row_start[row + 1]):
            node = nodes.owner[columns[a]]
            start, stop = nodes.row_start[node], nodes.row_start[node + 1]
            within = columns[a] - nodes.first[node]
            offset = nodes.value_start[node] + within * (stop - start) - start
            at = start + within
            total = data[a] * panels[offset + at] / 2
            for b in range(a + 1, row_start[row + 1]):
                at += 1
                if at == stop or nodes.rows[at] != columns[b]:
                    at = search(nodes.rows, at, stop, columns[b])
                if at < 0:
                    complete[row] = False
                    break
                total += data[b] * panels[offset + at]
            if not complete[row]:
                break
            variances[row] += 2 * data[a] * total
    return variances, complete
