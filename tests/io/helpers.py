import numpy as np


def entries(tensor):
    return tensor.shape, tensor.indices.tolist(), tensor.values.tolist()


def assert_same_model(model, weights, factors):
    np.testing.assert_equal([model.weights, *model.factors], [weights, *factors])
