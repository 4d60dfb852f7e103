"""Reading the premium from the two tables of a moving drift's grid.

Within a few cells of a free boundary, a table's error depends on where the boundary falls between its nodes, so two
tables cannot be extrapolated. The root of the gap v - g is smooth there. It is fitted further out and carried in.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbr_core.basics.arrays import Array, Indices, Mask
from fbr_core.basics.compiled import compiled
from fbr_core.grids.richardson import extrapolated
from fbr_core.grids.tricubic import cubic_weights, read_table

# The nodes to which the root is fitted, counted from the last one that stops in any row that counts.
ANCHORS = np.arange(3, 23, 2)
DEGREE = 4
# The fit gives way to the tables between the first anchor and this node.
HANDOVER = 7
# A layer that is only a few cells wide is no polynomial. It shows in a misfit above this share of the nearest root.
MOST_MISFIT = 0.01
# A reading draws on sixteen rows in time and k. Those with less than this weight do not count.
LEAST_WEIGHT = 0.01
WAITS, MIXED, STOPS = 0, 1, 2


class DriftTable(NamedTuple):
    levels: Array
    k: Array
    z: Array
    premium: Array
    stopped: NDArray[np.int8]

    def read(self, tau: Array, k: Array, z: Array) -> Array:
        """Rows p, p_z, p_zz, p_k and p_zk."""
        return read_table(self.levels, self.k, self.z, self.premium, tau, k, z)

    def stops(self, tau: Array, k: Array, z: Array) -> Mask:
        """A boundary lies about at the last node that stops, not halfway to the next."""
        return read_table(self.levels, self.k, self.z, self.stopped, tau, k, z)[0] > 0.8


def read_both(tables: list[DriftTable], tau: Array, k: Array, z: Array) -> Array:
    return extrapolated(*(table.read(tau, k, z) for table in tables))


@compiled()
def _state(stopped: NDArray[np.int8], counts: Mask, node: int) -> int:
    """Of one node in z, over the rows that count."""
    stopping = waiting = 0
    for a in range(4):
        for b in range(4):
            stopping += counts[a, b] * stopped[a, b, node]
            waiting += counts[a, b] * (1 - stopped[a, b, node])
    return WAITS if not stopping else MIXED if waiting else STOPS


@compiled()
def _run(stopped: NDArray[np.int8], counts: Mask, node: int, step: int, state: int, most: int) -> int:
    """How many nodes in a row have this state, from `node` on."""
    length = 0
    while length < most and 0 <= node < stopped.shape[2] and _state(stopped, counts, node) == state:
        node, length = node + step, length + 1
    return length


@compiled()
def _edge(stopped: NDArray[np.int8], counts: Mask, node: int, side: int) -> int:
    """The last node that stops, if it is near `node` and one waits at all the anchors on this side; or else -1."""
    size, needed = stopped.shape[2], ANCHORS[-1] + ANCHORS[0]
    edge = node - side * _run(stopped, counts, node, -side, WAITS, HANDOVER)
    if not 0 <= edge < size or _state(stopped, counts, edge) == WAITS:
        return -1
    edge += side * _run(stopped, counts, edge + side, side, STOPS, 2)
    edge += side * _run(stopped, counts, edge + side, side, MIXED, size)
    return edge if _run(stopped, counts, edge + side, side, WAITS, needed) == needed else -1


@compiled(error_model="numpy")
def _find_edges(table: DriftTable, tau: Array, k: Array, z: Array) -> Indices:
    """For each point, its `_edge` and the side on which one waits, which is 0 if there is none."""
    found, wt, wk = np.zeros((2, len(z)), dtype=np.int64), np.empty((3, 4)), np.empty((3, 4))
    counts = np.empty((4, 4), dtype=np.bool_)
    for p in range(len(z)):
        n, j = cubic_weights(table.levels, tau[p], wt), cubic_weights(table.k, k[p], wk)
        for a in range(4):
            for b in range(4):
                counts[a, b] = abs(wt[0, a] * wk[0, b]) > LEAST_WEIGHT
        node = min(int(np.searchsorted(table.z, z[p])), len(table.z) - 1)
        for side in (1, -1):
            edge = _edge(table.stopped[n : n + 4, j : j + 4], counts, node, side)
            if edge >= 0:
                found[0, p], found[1, p] = edge, side
    return found


class Layer:
    """The `rows` of some points that lie near a boundary, and the nodes from which their gap is carried in."""

    def __init__(self, tables: list[DriftTable], tau: Array, k: Array, z: Array) -> None:
        edges, sides = _find_edges(tables[0], tau, k, z)
        self.rows = rows = np.flatnonzero(sides)
        nodes = tables[0].z[edges[rows, None] + sides[rows, None] * np.append(ANCHORS, HANDOVER)]
        self._z, self._anchors = z[rows], nodes[:, :-1]
        self._share = np.clip((nodes[:, -1] - self._z) / (nodes[:, -1] - nodes[:, 0]), 0, 1)
        tau, k = (np.repeat(one[rows], len(ANCHORS)) for one in (tau, k))
        self._premium = read_both(tables, tau, k, self._anchors.ravel()).reshape(5, *self._anchors.shape)

    def mend(self, premium: Array, stop: Mask, q: Array, gain: Array, gain_k: Array) -> None:
        """Correct the readings in place. `gain` has the factors of g - e at `rows`, and `gain_k` their slopes."""
        powers = np.exp(q[:, None, None] * self._anchors)
        gap, gap_k = self._premium[[0, 3]] - np.einsum("djp,jpa->dpa", np.array([gain, gain_k]), powers)
        root, length = np.sqrt(np.maximum(gap, 1e-300)), self._anchors[:, -1] - self._anchors[:, 0]
        basis = ((self._anchors - self._z[:, None]) / length[:, None])[..., None] ** np.arange(DEGREE + 1)
        fit = np.linalg.solve(basis.mT @ basis, basis.mT @ np.stack([root, gap_k / (2 * root)], axis=-1))
        (u, u_z, half_u_zz), (u_k, u_zk, _) = fit[:, :3].T / length ** np.arange(3)[:, None]
        sound = np.abs((basis @ fit)[..., 0] - root).max(axis=1) < MOST_MISFIT * root[:, 0]
        carried = np.array(
            [u * u, 2 * u * u_z, 2 * u_z**2 + 4 * u * half_u_zz, 2 * u * u_k, 2 * (u_z * u_k + u * u_zk)]
        )
        terms, terms_k = np.array([gain, gain_k]) * np.exp(q[:, None] * self._z)
        carried += [terms.sum(axis=0), q @ terms, q**2 @ terms, terms_k.sum(axis=0), q @ terms_k]
        rows = self.rows[sound]
        premium[:, rows] += self._share[sound] * (carried[:, sound] - premium[:, rows])
        stop[rows] = u[sound] <= 0
