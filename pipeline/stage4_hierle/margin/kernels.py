"""One pass of the margin solver. A visit scores every node once, settles the document's duals, and writes back."""

import numpy as np

from pipeline.runtime.intrinsics import TILE, prefetch
from pipeline.runtime.jit import kernel
from pipeline.stage4_hierle.weights.kernels import DENSE, real, score_row, stored

N_ADMITTED = 6  # new rivals at a visit
N_SWEEPS = 3
SHORTEST_LIST = 4  # a list's room doubles from here


@kernel
def visit_documents(
    order: np.ndarray,
    indptr: np.ndarray,
    all_terms: np.ndarray,
    all_values: np.ndarray,
    leaves: np.ndarray,
    steps: np.ndarray,
    parent: np.ndarray,
    shares: np.ndarray,
    caution: float,
    ridge: float,
    least_weight: np.float32,
    longest_list: int,
    all_rivals: np.ndarray,
    all_duals: np.ndarray,
    violations: np.ndarray,
    row_index: np.ndarray,
    buffer: np.ndarray,
    nodes: np.ndarray,
    scale: np.float32,
    used: int,
) -> tuple[int, int]:
    """Visit the documents in ``order`` while the buffer has room; return how many that was, and the buffer's use."""
    n_nodes, n_kept = len(parent), all_rivals.shape[1]
    scores, change = np.zeros(n_nodes + TILE, np.float32), np.zeros(n_nodes, np.float32)
    rivals, duals = np.zeros(n_kept + N_ADMITTED, np.int32), np.zeros(n_kept + N_ADMITTED)
    leads = np.zeros(n_kept + N_ADMITTED)
    changed = np.zeros((len(rivals) + 1) * steps.shape[1], np.uint32)
    spare = np.zeros((32, 1024), np.int64)  # row r: how many vacated rooms of 2^r entries there are, and where
    for visit in range(len(order)):
        i = order[visit]
        terms, values, leaf = all_terms[indptr[i] : indptr[i + 1]], all_values[indptr[i] : indptr[i + 1]], leaves[i]
        _look_ahead(order[visit + 1 : visit + 3], indptr, all_terms, all_values, row_index)
        square, room = 0.0, TILE
        for j in range(len(terms)):
            square += values[j] * values[j]
            if row_index[terms[j], 1] != DENSE:
                longest = row_index[terms[j], 1] + len(changed)
                room += 8 * longest + (n_nodes if longest > longest_list else 0)
        if used + room > len(buffer):
            return visit, used
        score_row(terms, values, row_index, buffer, nodes, parent, scale, scores)
        n = _gather_rivals(scores[: len(steps)], leaf, all_rivals[i], all_duals[i], rivals, duals, leads)
        violations[i] = _settle(leaf, n, n_kept, rivals, duals, leads, steps, shares, caution * square, ridge, change)
        for k in range(n_kept):
            all_rivals[i, k], all_duals[i, k] = (rivals[k], duals[k]) if k < n and duals[k] > 0 else (np.int32(-1), 0.0)
        n_changed = _list_changes(leaf, rivals[:n], steps, change, changed)
        if n_changed:
            listed = changed[:n_changed]
            for node in listed:
                change[node] /= scale
            used = _write(
                terms, values, listed, change, least_weight / scale, longest_list, row_index, buffer, nodes, used, spare
            )
            for node in listed:
                change[node] = 0
    return len(order), used


@kernel
def _look_ahead(
    coming: np.ndarray, indptr: np.ndarray, terms: np.ndarray, values: np.ndarray, row_index: np.ndarray
) -> None:
    """Send for the next document's row_index, and for the row of the one after."""
    if len(coming) == 2:
        for j in range(indptr[coming[0]], indptr[coming[0] + 1]):
            prefetch(row_index, 2 * terms[j])
        for j in range(indptr[coming[1]], indptr[coming[1] + 1], 16):
            prefetch(terms, j)
            prefetch(values, j)


@kernel
def _gather_rivals(
    scores: np.ndarray,
    leaf: int,
    old_rivals: np.ndarray,
    old_duals: np.ndarray,
    rivals: np.ndarray,
    duals: np.ndarray,
    leads: np.ndarray,
) -> int:
    """List the document's rivals and its worst new violators, with the true leaf's lead over each."""
    own, n = scores[leaf], 0
    scores[leaf] = -np.inf
    for k in range(len(old_rivals)):
        if old_rivals[k] >= 0:
            rivals[n], duals[n], leads[n] = old_rivals[k], old_duals[k], own - scores[old_rivals[k]]
            scores[old_rivals[k]] = -np.inf
            n += 1
    first, bar = n, own - np.float32(1)
    for other in range(len(scores)):
        if scores[other] > bar:
            n = min(n + 1, first + N_ADMITTED)
            k = n - 1
            while k > first and leads[k - 1] > own - scores[other]:
                rivals[k], leads[k] = rivals[k - 1], leads[k - 1]
                k -= 1
            rivals[k], leads[k], duals[n - 1] = other, own - scores[other], 0
            if n == first + N_ADMITTED:
                bar = scores[rivals[n - 1]]
    return n


@kernel
def _settle(
    leaf: int,
    n: int,
    n_kept: int,
    rivals: np.ndarray,
    duals: np.ndarray,
    leads: np.ndarray,
    steps: np.ndarray,
    shares: np.ndarray,
    square: float,
    ridge: float,
    change: np.ndarray,
) -> float:
    """Descend on one document's duals, keep the ``n_kept`` largest in front, and return the worst breach found.

    ``change`` collects the multiple of the document's features that each node's weights are to gain.
    """
    worst = 0.0
    for k in range(min(n, n_kept)):  # rivals past the limit are there to be compared, and may never be satisfied
        slope = leads[k] - 1 + ridge * duals[k]
        worst = max(worst, abs(slope) if duals[k] > 0 else -slope)
    for sweep in range(N_SWEEPS + (n > n_kept)):
        if sweep == N_SWEEPS:
            for k in range(1, n):
                while k > 0 and duals[k - 1] < duals[k]:
                    rivals[k - 1], rivals[k] = rivals[k], rivals[k - 1]
                    duals[k - 1], duals[k] = duals[k], duals[k - 1]
                    leads[k - 1], leads[k] = leads[k], leads[k - 1]
                    k -= 1
        for place in range(n):
            k = n - 1 - place if sweep == N_SWEEPS else place
            slope, curvature = leads[k] - 1 + ridge * duals[k], ridge
            for level in range(steps.shape[1]):
                ours, theirs = steps[leaf, level], steps[rivals[k], level]
                if ours != theirs and ours >= 0:
                    slope, curvature = slope + square * change[ours], curvature + square * shares[ours]
                if ours != theirs and theirs >= 0:
                    slope, curvature = slope - square * change[theirs], curvature + square * shares[theirs]
            step = -duals[k] if sweep == N_SWEEPS and k >= n_kept else max(-slope / curvature, -duals[k])
            duals[k] += step
            for level in range(steps.shape[1]):
                ours, theirs = steps[leaf, level], steps[rivals[k], level]
                if ours != theirs and ours >= 0:
                    change[ours] += step * shares[ours]
                if ours != theirs and theirs >= 0:
                    change[theirs] -= step * shares[theirs]
    return worst


@kernel
def _list_changes(leaf: int, rivals: np.ndarray, steps: np.ndarray, change: np.ndarray, changed: np.ndarray) -> int:
    """List the nodes that change, the largest change first."""
    n = 0
    for k in range(len(rivals) + 1):
        for level in range(steps.shape[1]):
            node = steps[rivals[k] if k < len(rivals) else leaf, level]
            is_new = node >= 0 and change[node] != 0
            for place in range(n):
                is_new &= changed[place] != node
            if is_new:
                place = n
                while place > 0 and abs(change[changed[place - 1]]) < abs(change[node]):
                    changed[place] = changed[place - 1]
                    place -= 1
                changed[place] = node
                n += 1
    return n


@kernel
def _write(
    terms: np.ndarray,
    values: np.ndarray,
    changed: np.ndarray,
    change: np.ndarray,
    least_weight: np.float32,
    longest_list: int,
    row_index: np.ndarray,
    buffer: np.ndarray,
    nodes: np.ndarray,
    used: int,
    spare: np.ndarray,
) -> int:
    """Add the changes to the document's terms. A full list moves to twice the room, or becomes a dense row."""
    one, amounts = np.uint64(1), change[changed]
    dense = np.empty(len(terms), np.uint64)
    factors, n_dense = np.empty(len(terms), np.float32), 0
    for j in range(len(terms)):
        if row_index[terms[j], 1] == DENSE:
            dense[n_dense], factors[n_dense] = row_index[terms[j], 0], values[j]
            n_dense += 1
    for j in range(0, n_dense - 3, 4):  # four abreast, like the lists in score_row
        a, b, c, d = dense[j], dense[j + 1], dense[j + 2], dense[j + 3]
        w, x, y, z = factors[j], factors[j + 1], factors[j + 2], factors[j + 3]
        for k in range(len(changed)):
            node, step = changed[k], amounts[k]
            buffer[a + node] = stored(buffer, real(buffer[a + node]) + w * step)
            buffer[b + node] = stored(buffer, real(buffer[b + node]) + x * step)
            buffer[c + node] = stored(buffer, real(buffer[c + node]) + y * step)
            buffer[d + node] = stored(buffer, real(buffer[d + node]) + z * step)
    for j in range(n_dense - n_dense % 4, n_dense):
        for k in range(len(changed)):
            buffer[dense[j] + changed[k]] = stored(
                buffer, real(buffer[dense[j] + changed[k]]) + factors[j] * amounts[k]
            )
    for j in range(len(terms)):
        start, length, value = np.uint64(row_index[terms[j], 0]), row_index[terms[j], 1], values[j]
        if length == DENSE:
            continue
        for k in range(length):
            entry = start + np.uint64(2 * k)
            buffer[entry + one] = stored(buffer, real(buffer[entry + one]) + value * change[nodes[entry]])
        listed, n_listed = start, length
        for k in range(len(changed)):
            node, weight = changed[k], value * amounts[k]
            if abs(weight) <= least_weight:
                break
            n_found = 0
            for place in range(n_listed):
                n_found += nodes[listed + np.uint64(2 * place)] == node
            if n_found:
                continue
            if length == 0 or (length >= SHORTEST_LIST and length & (length - 1) == 0):
                old, rank = np.int64(start), int(np.log2(length + 0.5)) if length else 1
                if length > longest_list:
                    start, used = np.uint64(used), used + len(change)
                    for place in range(old, old + 2 * length, 2):
                        buffer[start + nodes[place]] = buffer[place + 1]
                else:
                    if spare[rank + 1, 0]:
                        start = np.uint64(spare[rank + 1, spare[rank + 1, 0]])
                        spare[rank + 1, 0] -= 1
                    else:
                        start, used = np.uint64(used), used + (4 << rank)
                    for place in range(2 * length):
                        nodes[np.int64(start) + place] = nodes[old + place]
                if length and spare[rank, 0] + 1 < spare.shape[1]:
                    spare[rank, 0] += 1
                    spare[rank, spare[rank, 0]] = old
                length = DENSE if length > longest_list else length
            if length == DENSE:
                buffer[start + node] = stored(buffer, weight)
            else:
                entry = start + np.uint64(2 * length)
                nodes[entry], buffer[entry + one] = node, stored(buffer, weight)
                length += 1
        row_index[terms[j], 0], row_index[terms[j], 1] = start, length
    return used
