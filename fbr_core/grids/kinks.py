"""Finding the nodes near which a function has a kink or a step, from its values alone."""

import numpy as np

from fbr_core.basics.arrays import Array, Mask
from fbr_core.basics.compiled import compiled

# A curvature stands out if it differs from those two nodes away by this share of them,
STANDS_OUT = 0.25
# and changes the value within a cell by this share of the values in the middle of the line, or nearby.
NOTABLE = 1e-9


@compiled(error_model="numpy")
def kinked_nodes(nodes: Array, values: Array) -> Mask:
    """`values` is [lines, nodes], and `nodes` has a row for each line, or one for all."""
    lines, size = values.shape
    found, curvature = np.zeros((lines, size), dtype=np.bool_), np.zeros(size)
    for line in range(lines):
        x, p = nodes[min(line, len(nodes) - 1)], values[line]
        usual = max(abs(p[size // 4]), abs(p[size // 2]), abs(p[3 * size // 4]))
        for i in range(1, size - 1):
            ahead, back = (p[i + 1] - p[i]) / (x[i + 1] - x[i]), (p[i] - p[i - 1]) / (x[i] - x[i - 1])
            curvature[i] = (ahead - back) / (x[i + 1] - x[i - 1])
        for i in range(1, size - 1):
            below, above = curvature[max(i - 2, 1)], curvature[min(i + 2, size - 2)]
            spike = abs(curvature[i] - (below + above) / 2)
            stands_out = spike > STANDS_OUT * (abs(below) + abs(above)) and abs(curvature[i]) > 0.3 * spike
            near = abs(p[i - 1]) + abs(p[i + 1])
            found[line, i] = stands_out and spike * (x[i + 1] - x[i - 1]) ** 2 > NOTABLE * (
                near + min(usual, 1e6 * near)
            )
    return found
