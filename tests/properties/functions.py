"""The Python functions that the studies have as methods. Each study gets a copy of this file."""

import numpy as np
import pandas as pd

LABELS = ("Intercept", "x", "treated")
_CHAINS, _DRAWS = 3, 60


def built_in(data, rng, **arguments):
    import countlab  # The other function starts sooner without it.

    return countlab.fit(data=data, check=False, **arguments)


def laid_out(data, rng, layout, order):
    """Return the same numbers for the same data, in the given layout and order of labels."""
    X = np.column_stack([np.ones(len(data)), data["x"], data["treated"]])
    estimate = pd.Series(np.linalg.lstsq(X, np.log(data["y"] + 0.5))[0], LABELS)
    covariance = pd.DataFrame(np.linalg.inv(X.T @ X), LABELS, LABELS)
    if layout in POINT_LAYOUTS:
        return POINT_LAYOUTS[layout](estimate[order], covariance.loc[order, order])
    rng = np.random.default_rng(data["y"].sum())  # Each method is given a stream of its own.
    draws = rng.multivariate_normal(estimate, covariance, (_CHAINS, _DRAWS))
    draws[0, :, 1] += 10 * (data["y"].sum() % 2)  # A chain that stands apart must show in every layout.
    return DRAW_LAYOUTS[layout]({label: draws[..., LABELS.index(label)] for label in order})


def _in_b(label):
    return f"b[{label}]"


def _points(estimate, covariance):
    return pd.DataFrame({"estimate": estimate, "se": np.sqrt(np.diag(covariance))})


def _scalars(estimate, covariance):
    points = _points(estimate, covariance).rename(index=_in_b).to_dict("index")
    return points | {"covariance": covariance.rename(index=_in_b, columns=_in_b)}


def _vector(estimate, covariance):
    se = _points(estimate, covariance)["se"]
    return {"b": {"estimate": estimate, "se": se[::-1]}, "covariance": covariance.iloc[::-1]}


def _rows(estimate, covariance):
    return _points(estimate, covariance).rename(index=_in_b)


def _column_of_names(estimate, covariance):
    return _rows(estimate, covariance).reset_index(names="parameter").iloc[:, ::-1]


def _arrays(draws):
    return {_in_b(label): each for label, each in draws.items()}


def _labelled(draws):
    import xarray as xr

    return xr.Dataset(
        {"b": (("coef", "chain", "draw"), np.array(list(draws.values())))}, {"coef": list(draws)}
    )


def _transposed(draws):
    return {"posterior": _labelled(draws).transpose("draw", "coef", "chain")}


def _long_table(draws):
    """Its rows are sorted by draw, so the chains are interleaved."""
    chain, draw = np.indices((_CHAINS, _DRAWS))
    columns = {"chain": chain, "draw": draw} | _arrays(draws)
    return pd.DataFrame({name: each.T.ravel() for name, each in columns.items()})


def _table_as_in_r(draws):
    table = _long_table(draws).rename(columns={"chain": ".chain", "draw": ".iteration"})
    return table.sample(frac=1, random_state=0)


POINT_LAYOUTS = {"scalars": _scalars, "vector": _vector, "rows": _rows, "column of names": _column_of_names}
DRAW_LAYOUTS = {
    "arrays": _arrays,
    "labelled": _labelled,
    "transposed": _transposed,
    "long table": _long_table,
    "table as in R": _table_as_in_r,
}
ALIKE = (["scalars", "vector"], ["rows", "column of names"], list(DRAW_LAYOUTS))
"""The layouts in each list hold the same information."""
