"""The cases that glmmTMB has fitted, as arguments of `countlab.fit`."""

import json

from tests.references import DATA, SETTINGS, table

AS_IN_GLMMTMB = {"estimator": "ml", "df": "none", "test": "wald", "ci": "wald", "quadrature": 1}
ML_CASES = tuple(sorted(path.stem for path in (DATA / "reference" / "ml").glob("*.json")))


def ml_reference(case):
    return json.loads((DATA / "reference" / "ml" / f"{case}.json").read_text())


def ml_arguments(case):
    """Raises FileNotFoundError where the case needs outside data that are not there."""
    given = ml_reference(case)
    return {key: given[key] for key in SETTINGS if given.get(key)} | {"data": table(given["data"])}
