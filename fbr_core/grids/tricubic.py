"""Cubics through the nodes of a grid: over time and two states with derivatives, or on one level."""

import numpy as np

from fbr_core.basics.arrays import Array, Indices
from fbr_core.basics.compiled import compiled

# Cells that differ in size by this factor would let a cubic swing.
UNEVEN = 6.0


@compiled(inline="always", error_model="numpy")
def cubic_weights(nodes: Array, x: float, out: Array) -> int:
    """The first of the four nearest nodes, and their weights for the value and two derivatives."""
    first = min(max(int(np.searchsorted(nodes, x)) - 2, 0), len(nodes) - 4)
    for i in range(4):
        value, slope, curvature = 1.0, 0.0, 0.0
        for other in range(4):
            if other != i:
                inverse = 1 / (nodes[first + i] - nodes[first + other])
                part = (x - nodes[first + other]) * inverse
                value, slope, curvature = (
                    value * part,
                    slope * part + value * inverse,
                    curvature * part + 2 * slope * inverse,
                )
        out[0, i], out[1, i], out[2, i] = value, slope, curvature
    return first


@compiled(error_model="numpy")
def read_table(
    levels: Array, ks: Array, zs: Array, table: Array, tau: Array, k: Array, z: Array, rows: int = 5
) -> Array:
    """Rows u, u_z, u_zz, u_k and u_zk of the cubic in all three directions, and u_kk as a sixth."""
    result, (wt, wk, wz) = np.zeros((rows, len(z))), (np.empty((3, 4)), np.empty((3, 4)), np.empty((3, 4)))
    for p in range(len(z)):
        n, j, i = cubic_weights(levels, tau[p], wt), cubic_weights(ks, k[p], wk), cubic_weights(zs, z[p], wz)
        for b in range(4):
            for c in range(4):
                u = 0.0
                for a in range(4):
                    u += wt[0, a] * table[n + a, j + b, i + c]
                for row in range(3):
                    result[row, p] += u * wk[0, b] * wz[row, c]
                for row in range(2):
                    result[3 + row, p] += u * wk[1, b] * wz[row, c]
                if rows > 5:
                    result[5, p] += u * wk[2, b] * wz[0, c]
    return result


@compiled(inline="always", error_model="numpy")
def _weights_or_line(nodes: Array, x: float, hint: int, out: Array) -> tuple[int, int]:
    """The cell of x, which is sought at the `hint` first, and the first of four nodes, whose weights go into `out`.

    Beyond an end, and where the cells are very uneven, they are those of a straight line.
    """
    out[0] = out[1] = out[2] = out[3] = 0.0
    last = len(nodes) - 2
    if last < 0:
        out[0] = 1.0
        return 0, 0
    cell = hint + 1 if hint < last and nodes[hint + 1] <= x else hint
    if not nodes[cell] <= x < nodes[cell + 1]:
        cell = min(max(int(np.searchsorted(nodes, x, side="right")) - 1, 0), last)
    first = min(max(cell - 1, 0), last - 2)
    z0, z1, z2, z3 = nodes[first], nodes[first + 1], nodes[first + 2], nodes[first + 3]
    if x == nodes[cell]:
        out[cell - first] = 1.0
    elif z0 <= x <= z3 and max(z1 - z0, z2 - z1, z3 - z2) < UNEVEN * min(z1 - z0, z2 - z1, z3 - z2):
        a, b, c, d = x - z0, x - z1, x - z2, x - z3
        out[0] = b * c * d / ((z0 - z1) * (z0 - z2) * (z0 - z3))
        out[1] = a * c * d / ((z1 - z0) * (z1 - z2) * (z1 - z3))
        out[2] = a * b * d / ((z2 - z0) * (z2 - z1) * (z2 - z3))
        out[3] = 1 - out[0] - out[1] - out[2]
    else:
        out[cell - first + 1] = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
        out[cell - first] = 1 - out[cell - first + 1]
    return cell, first


@compiled(error_model="numpy")
def stencil_of(nodes: Array, places: Array) -> tuple[Indices, Array]:
    """For each place, the first of four nodes, and their weights as [4, places]."""
    firsts, weights, cell = np.empty(len(places), dtype=np.intp), np.empty((len(places), 4)), 0
    for p in range(len(places)):
        cell, firsts[p] = _weights_or_line(nodes, places[p], cell, weights[p])
    return firsts, weights.T


@compiled(error_model="numpy")
def interpolate(rows: Array, columns: Array, layers: Array, layer: Indices, at_rows: Array, at_columns: Array) -> Array:
    """`layers` is [layers, rows, columns], and `rows` has the nodes of each layer or of all. A line is one column."""
    result, along, across = np.zeros(len(at_rows)), np.empty(4), np.empty(4)
    row = column = 0
    for p in range(len(result)):
        row, i = _weights_or_line(rows[min(layer[p], len(rows) - 1)], at_rows[p], row, along)
        column, j = _weights_or_line(columns, at_columns[p], column, across)
        for b in range(4):
            for a in range(4 if across[b] else 0):
                if along[a]:
                    result[p] += along[a] * across[b] * layers[layer[p], i + a, j + b]
    return result
