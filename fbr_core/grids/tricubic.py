"""Cubics through the nodes of a grid: over time and two states with derivatives, or on one level."""

import numpy as np

from fbr_core.basics.arrays import Array
from fbr_core.basics.compiled import compiled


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
def _weights_or_line(nodes: Array, x: float, out: Array) -> int:
    """Beyond an end, those of the straight line through the last two nodes."""
    if len(nodes) == 1:
        out[0] = 0.0
        out[0, 0] = 1.0
        return 0
    if nodes[0] <= x <= nodes[-1]:
        return cubic_weights(nodes, x, out)
    first, pair = (0, 0) if x < nodes[0] else (len(nodes) - 4, 2)
    share = (x - nodes[first + pair]) / (nodes[first + pair + 1] - nodes[first + pair])
    out[0] = 0.0
    out[0, pair], out[0, pair + 1] = 1 - share, share
    return first


@compiled(error_model="numpy")
def interpolate(rows: Array, columns: Array, level: Array, at_rows: Array, at_columns: Array) -> Array:
    """`level` is [rows, columns]. With one state there is one column."""
    result, (along, across) = np.zeros(len(at_rows)), (np.empty((3, 4)), np.empty((3, 4)))
    for p in range(len(result)):
        i, j = _weights_or_line(rows, at_rows[p], along), _weights_or_line(columns, at_columns[p], across)
        for a in range(4):
            for b in range(min(len(columns), 4)):
                result[p] += along[0, a] * across[0, b] * level[i + a, j + b]
    return result
