"""Each slice's residual, which tells how badly the model fits it, and its leverage, how much it shapes the model."""

from dataclasses import dataclass

import numpy as np

from gpucp.analysis.cells import Floats, blocks, entries, slice_totals, suits_blocks
from gpucp.analysis.model_sums import in_pieces, model_squares
from gpucp.model import CPModel
from gpucp.tensor import TensorData

MAD_TO_DEVIATION = 1.482602218505602  # 1 / Φ⁻¹(3/4)
ROUNDING = 1e-7  # A residual that is this small beside the values is what a fit's tolerance leaves.


@dataclass(frozen=True)
class SliceResiduals:
    """Those of one mode, over the observed cells."""

    cells: Floats
    squares: Floats  # Σ (x − m)²
    least: float  # A root mean square below this is as good as zero.

    @property
    def rms(self) -> Floats:
        """0 where nothing was observed."""
        return np.sqrt(self.squares / np.maximum(self.cells, 1))

    @property
    def typical(self) -> float:
        """The median `rms`. Slices that are zero in both the data and the model say nothing about the noise."""
        return max(float(np.median(self.rms[self.squares > 0])), self.least) if self.squares.any() else self.least

    @property
    def z(self) -> Floats:
        """How many standard deviations each slice's residual lies above that of the others.

        Under Gaussian noise the cube root of a mean square is close to normal (Wilson and Hilferty, 1931), with a
        variance that its number of cells gives. Real slices differ by more than that, so the spread is widened to the
        one that they show.
        """
        z, used = np.zeros(len(self.cells)), self.squares > 0
        if used.any():
            variances = 2 / (9 * self.cells[used])
            roots = np.maximum(self.rms[used], self.least) ** (2 / 3) / (1 - variances)
            z[used] = (roots / np.median(roots) - 1) * (1 - variances) / np.sqrt(variances)
            z /= max(1, MAD_TO_DEVIATION * np.median(np.abs(z[used])))
        return z


def slice_residuals(data: TensorData, model: CPModel) -> list[SliceResiduals]:
    """For each mode. A sparse tensor's zeros count, but cost nothing."""
    cells = [np.asarray(data.observed_in(mode), np.float64) for mode in range(data.ndim)]
    if suits_blocks(data):
        squares = [np.zeros(length) for length in data.shape]
        for block in blocks(data):
            block.add_to(squares, block.residuals(model) ** 2)
    else:
        tensor = entries(data)
        expected = model.predict(tensor.indices)
        squares = slice_totals(tensor, (tensor.values - expected) ** 2)
        if data.unlisted == "zero":
            counts = slice_totals(tensor, np.ones(tensor.nnz))
            for mode, listed in enumerate(slice_totals(tensor, expected**2)):
                squares[mode] += np.maximum(model_squares(data, model, mode) - listed, 0) * (counts[mode] < cells[mode])
    least = ROUNDING * (data.squared_norm / (data.cells - data.missing)) ** 0.5
    return [SliceResiduals(*sums, least) for sums in zip(cells, squares, strict=True)]


def leverages(model: CPModel, mode: int) -> Floats:
    """The diagonal of A (AᵀA)⁺ Aᵀ. Each lies between 0 and 1, and they sum to the rank of the factor A.

    >>> leverages(CPModel([1], [[[1], [1], [2], [2]], [[1]]]), 0).round(3).tolist()
    [0.1, 0.1, 0.4, 0.4]
    """
    factor = model.factors[mode]
    peaks = np.maximum(factor.max(axis=0), -factor.min(axis=0))
    scales = np.where((peaks > 0) & (model.weights != 0), peaks, np.inf)  # An unused component's column is arbitrary.
    values, vectors = np.linalg.eigh(sum((scaled := rows / scales).T @ scaled for rows in in_pieces(factor)))
    kept = values > 1e-13 * values[-1]
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    squares = [((rows / scales @ whitening) ** 2).sum(axis=1) for rows in in_pieces(factor)]
    return np.asarray(np.minimum(np.concatenate(squares), 1))
