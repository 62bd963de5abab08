"""The best Poisson model of rank one, in which the modes are independent: the baseline for models of counts."""

import numpy as np

from gpucp.analysis.cells import entries, slice_totals
from gpucp.analysis.model_sums import model_totals
from gpucp.model import CPModel
from gpucp.tensor import TensorData

_MOST_SWEEPS, _TOL = 100, 1e-5


def independence_model(data: TensorData) -> CPModel:
    """The product of the margins. Missing cells bias those, so then it comes from iterative proportional fitting."""
    margins = slice_totals(tensor := entries(data), tensor.values)
    model = CPModel([data.total], [margin[:, None] / (data.total or 1) for margin in margins])
    for _ in range(_MOST_SWEEPS if data.missing else 0):
        change = 0.0
        for mode, margin in enumerate(margins):
            fitted = model_totals(data, model, mode)
            ratios = np.divide(margin, fitted, out=np.ones(len(margin)), where=fitted > 0)
            model.factors[mode] *= ratios[:, None]
            change = max(change, np.abs(ratios - 1).max())
        if change < _TOL:
            break
    return model
