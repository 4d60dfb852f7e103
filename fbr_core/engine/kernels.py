"""The hot loops: activations applied to jets, their adjoints, and the Gram matrix.

Each formula is written once, in plain arithmetic. Torch runs it on any device. On the CPU, Numba fuses the same
function into one pass over memory; it brings its own compiler.

An array of jets has the shape [streams, points, width]. The streams are the first one, two or three of u, u_z and
u_tau - u_zz; or, with several sources of risk, u, a slope for each, and the PDE term.
"""

from typing import Any

import numpy as np
import torch
from numba.extending import register_jitable
from scipy.linalg import get_lapack_funcs
from torch import Tensor

from fbr_core.basics.compiled import compiled

# Above this, Mish is the identity to double precision, and exp() squared would overflow single precision.
MISH_CAP = 20.0
# Above twice this, tanh is 1 in single precision.
TANH_CAP = np.float32(4.5)
NARROW = 64
# On an AMD processor with AVX-512, oneDNN, which torch ships, multiplies twice as fast as torch's usual library. Its
# operator is private, so it may be missing.
_ONEDNN = (
    getattr(torch.ops.mkldnn, "_linear_pointwise", None)
    if torch.backends.cpu.get_cpu_capability() == "AVX512"
    else None
)

_inline = register_jitable(fastmath={"contract"}, error_model="numpy", inline="always")
_compile = compiled(fastmath={"contract"}, error_model="numpy")


@_inline
def _derivatives(mish: bool, x: Any, core: Any, one: Any) -> tuple[Any, Any, Any, Any]:
    """phi(x) and three derivatives. `core` is exp(x) for Mish and tanh(x) for tanh; `one` fixes the precision."""
    two = one + one
    if not mish:
        first = one - core * core
        return core, first, -two * core * first, two * first * (two * core * core - first)
    n = core * (core + two)
    shifted, total = core + one, n + two
    inverse = one / (total * shifted)
    t, s = n * shifted * inverse, core * total * inverse  # tanh(softplus(x)) and sigmoid(x)
    rest, twice = one - s, two * t
    u, m = (one - t * t) * s, rest - twice * s  # t' and u' / u
    fall = s * (rest * (one + twice) + two * u)  # -m'
    return x * t, t + x * u, u * (two + x * m), u * ((one + two) * m + x * (m * m - fall))


@_inline
def _push(d: Any, x1: Any, x2: Any) -> tuple[Any, Any, Any]:
    return d[0], d[1] * x1, d[1] * x2 - d[2] * x1 * x1


@_inline
def _pull(d: Any, x1: Any, x2: Any, b0: Any, b1: Any, b2: Any) -> tuple[Any, Any, Any]:
    bend = d[2] * x1
    return b0 * d[1] + b1 * bend + b2 * (d[2] * x2 - d[3] * x1 * x1), b1 * d[1] - (b2 + b2) * bend, b2 * d[1]


@_compile
def _single_tanh(x: Any) -> Any:
    """In single precision, to 2e-7. Without AVX-512, NumPy's takes ten times as long.

    Lambert's continued fraction gives tanh(x / 2) as top / bottom, and the rule for a double angle does the rest.
    """
    single, out = np.float32, np.empty_like(x)
    for i in range(len(x)):
        half = single(0.5) * x[i]
        half = single(TANH_CAP) if half > TANH_CAP else half
        half = single(-TANH_CAP) if half < -TANH_CAP else half
        square = half * half
        top = half * (single(135135) + square * (single(17325) + square * (single(378) + square)))
        bottom = single(135135) + square * (single(62370) + square * (single(3150) + square * single(28)))
        out[i] = single(2) * top * bottom / (top * top + bottom * bottom)
    return out


def _tanh(x: Any) -> Any:
    return _single_tanh(x) if x.dtype == np.float32 else np.tanh(x)


@_compile
def _fused_push(mish: bool, x: Any, core: Any, out: Any, one: Any) -> None:
    if len(x) == 3:
        for i in range(len(core)):
            out[0, i], out[1, i], out[2, i] = _push(_derivatives(mish, x[0, i], core[i], one), x[1, i], x[2, i])
    elif len(x) == 2:
        for i in range(len(core)):
            out[0, i], out[1, i], _ = _push(_derivatives(mish, x[0, i], core[i], one), x[1, i], one)
    else:
        for i in range(len(core)):
            out[0, i] = _derivatives(mish, x[0, i], core[i], one)[0]


@_compile
def _fused_pull(mish: bool, x: Any, core: Any, b: Any, out: Any, one: Any) -> None:
    if len(x) == 3:
        for i in range(len(core)):
            d = _derivatives(mish, x[0, i], core[i], one)
            out[0, i], out[1, i], out[2, i] = _pull(d, x[1, i], x[2, i], b[0, i], b[1, i], b[2, i])
    elif len(x) == 2:
        for i in range(len(core)):
            d = _derivatives(mish, x[0, i], core[i], one)
            out[0, i], out[1, i], _ = _pull(d, x[1, i], one, b[0, i], b[1, i], one - one)
    else:
        for i in range(len(core)):
            out[0, i] = b[0, i] * _derivatives(mish, x[0, i], core[i], one)[1]


@_compile
def _fused_push_many(mish: bool, x: Any, core: Any, out: Any, one: Any) -> None:
    first, bend = np.empty_like(core), np.empty_like(core)
    for i in range(len(core)):
        out[0, i], first[i], bend[i], _ = _derivatives(mish, x[0, i], core[i], one)
        out[-1, i] = first[i] * x[-1, i]
    pde = out[-1]
    for stream in range(1, len(x) - 1):
        slope, pushed = x[stream], out[stream]
        for i in range(len(core)):
            pushed[i] = first[i] * slope[i]
            pde[i] -= bend[i] * slope[i] * slope[i]


@_compile
def _fused_pull_many(mish: bool, x: Any, core: Any, b: Any, out: Any, one: Any) -> None:
    first, second, cross, twist = np.empty_like(core), np.empty_like(core), np.empty_like(core), np.empty_like(core)
    for i in range(len(core)):
        _, first[i], second[i], third = _derivatives(mish, x[0, i], core[i], one)
        cross[i], twist[i] = (b[-1, i] + b[-1, i]) * second[i], b[-1, i] * third
        out[0, i], out[-1, i] = b[0, i] * first[i] + b[-1, i] * second[i] * x[-1, i], b[-1, i] * first[i]
    value = out[0]
    for stream in range(1, len(x) - 1):
        slope, adjoint, pulled = x[stream], b[stream], out[stream]
        for i in range(len(core)):
            pulled[i] = adjoint[i] * first[i] - cross[i] * slope[i]
            value[i] += slope[i] * (adjoint[i] * second[i] - twist[i] * slope[i])


@_compile
def _fused_outer_sums(left: Any, right: Any, out: Any) -> None:
    row = np.empty(right.shape[2], right.dtype)
    for point in range(left.shape[1]):
        for i in range(left.shape[2]):
            row[:] = 0
            for stream in range(len(left)):
                factor = left[stream, point, i]
                for j in range(len(row)):
                    row[j] += factor * right[stream, point, j]
            for j in range(len(row)):
                out[point, i, j] = row[j]


def _rows(jets: Tensor) -> Any:
    return jets.numpy().reshape(len(jets), -1)


def _wide_product(left: Tensor, right: Tensor) -> Tensor:
    if _ONEDNN is None or left.dtype != torch.float32 or min(right.shape) <= NARROW:
        return left @ right
    return _ONEDNN(left, right.T, None, "none", [], "")


def _padded(jets: Tensor) -> list[Any]:
    return [*jets.unbind(), 0.0, 0.0][:3] if len(jets) <= 3 else [jets[0], jets[1:-1], jets[-1]]


def _joined(value: Tensor, slopes: Tensor, pde: Tensor) -> Tensor:
    return torch.cat([value[None], slopes, pde[None]])


class Kernels:
    """The operations for one activation. `fuse` has no effect on tensors that are not on the CPU."""

    def __init__(self, activation: str, fuse: bool) -> None:
        self._mish, self._compiled = activation == "mish", fuse

    def _fused(self, tensor: Tensor) -> bool:
        return self._compiled and tensor.is_cpu

    def activate(self, x: Tensor) -> tuple[Tensor, Any]:
        """The jets of phi(x), and what `pull_back` reuses: fused, the transcendental part; else every derivative."""
        if not self._fused(x):
            value, *rest = _padded(x)
            core = value.clamp(max=MISH_CAP).exp() if self._mish else value.tanh()
            kept: Any = _derivatives(self._mish, value, core, 1.0), *rest
            if len(x) > 3:
                d, slopes, pde = kept
                return _joined(d[0], d[1] * slopes, d[1] * pde - d[2] * slopes.square().sum(0)), kept
            return torch.stack(_push(*kept)[: len(x)]), kept
        rows = _rows(x)
        flat = np.exp(np.minimum(rows[0], MISH_CAP)) if self._mish else _tanh(rows[0])
        if len(x) == 1 and not self._mish:
            return torch.from_numpy(flat.reshape(x.shape)), flat
        out = torch.empty_like(x)
        (_fused_push if len(x) <= 3 else _fused_push_many)(self._mish, rows, flat, _rows(out), rows.dtype.type(1))
        return out, flat

    def pull_back(self, x: Tensor, kept: Any, adjoint: Tensor) -> Tensor:
        """Derivatives with respect to the jets x, from those with respect to the jets of phi(x)."""
        if not self._fused(x):
            if len(x) > 3:
                (d, slopes, pde), (b0, b1, b2) = kept, _padded(adjoint)
                value = b0 * d[1] + d[2] * ((b1 * slopes).sum(0) + b2 * pde) - b2 * d[3] * slopes.square().sum(0)
                return _joined(value, b1 * d[1] - 2 * b2 * d[2] * slopes, b2 * d[1])
            return torch.stack(_pull(*kept, *_padded(adjoint))[: len(x)])
        rows, out = _rows(x), torch.empty_like(x)
        (_fused_pull if len(x) <= 3 else _fused_pull_many)(
            self._mish, rows, kept, _rows(adjoint), _rows(out), rows.dtype.type(1)
        )
        return out

    def product(self, jets: Tensor, matrix: Tensor) -> Tensor:
        """jets @ matrix. For narrow layers, NumPy's library is up to twice as fast as torch's."""
        if not self._fused(jets):
            return jets @ matrix
        if max(matrix.shape) > NARROW:
            return _wide_product(jets.flatten(0, 1), matrix).unflatten(0, jets.shape[:2])
        with np.errstate(all="ignore"):
            flat = jets.numpy().reshape(-1, len(matrix)) @ matrix.numpy()
        return torch.from_numpy(flat.reshape(*jets.shape[:-1], matrix.shape[1]))

    def add_products(self, left: Tensor, right: Tensor, out: Tensor) -> None:
        """out += left^T right"""
        if self._fused(out) and min(out.shape) > NARROW and len(left) > 256:
            out += _wide_product(left.T, right)
        else:
            out.addmm_(left.T, right)

    def outer_sums(self, left: Tensor, right: Tensor, out: Tensor) -> None:
        """out[point, i, j] = sum over the streams of left[stream, point, i] right[stream, point, j]."""
        if not self._fused(out):
            out.copy_(torch.bmm(left.permute(1, 2, 0), right.transpose(0, 1)))
        elif len(left) <= 8:
            _fused_outer_sums(left.contiguous().numpy(), right.contiguous().numpy(), out.numpy())
        else:
            # Each point's sum is worth a library's call here, and NumPy's is two to three times as fast as torch's.
            with np.errstate(all="ignore"):
                np.matmul(left.numpy().transpose(1, 2, 0), right.numpy().transpose(1, 0, 2), out=out.numpy())

    def gram(self, matrix: Tensor) -> Tensor:
        """matrix^T matrix. NumPy sees the symmetry and does half the work."""
        if not self._fused(matrix):
            return matrix.T @ matrix
        array = matrix.numpy()
        with np.errstate(all="ignore"):
            return torch.from_numpy(array.T @ array)

    def cholesky(self, matrix: Tensor) -> Tensor | None:
        """The lower factor, or None if the matrix is not positive definite. SciPy's is twice as fast on some CPUs."""
        if not self._fused(matrix):
            factor, failed = torch.linalg.cholesky_ex(matrix)
            return None if failed else factor
        array = matrix.numpy().T
        lower, failed = get_lapack_funcs("potrf", (array,))(array, lower=True, clean=False)
        return None if failed else torch.from_numpy(lower)
