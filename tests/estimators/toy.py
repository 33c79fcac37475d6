"""The smallest estimator: Poisson regression by weighted least squares on the logs of the counts."""

import numpy as np

from countlab.estimators.interface import Estimator
from countlab.estimators.solution import Solution


def fit(model, data, analysis):
    X, weights = data.design.X, data.design.counted(data.y + 0.5)
    covariance = np.linalg.inv(X.T * weights @ X)
    b = covariance @ (X.T * weights) @ (np.log(data.y + 0.5) - data.design.offset)
    return Solution(theta=b, covariance_factor=np.linalg.cholesky(covariance).T, parameter_count=len(b))


ESTIMATOR = Estimator(name="toy", title="weighted logs", fit=fit, models=("poisson",))
