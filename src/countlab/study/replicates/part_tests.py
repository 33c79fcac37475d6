"""Whether a test's null hypothesis holds depends on what the tested part means in the method's model."""

from typing import NamedTuple

import numpy as np

from countlab.data import DISPERSION, ZERO, Values
from countlab.estimators.terms import PARTS
from countlab.fits.labels import part_and_term, tested_by
from countlab.models.mixed.family import family_of
from countlab.study.replicates.methods.interface import MethodRunner
from countlab.study.sources.hypotheses import Columns, largest, tested_columns


class Hypothesis(NamedTuple):
    """A test is about some true `columns`. An effect in the `doubtful` ones may or may not reach it."""

    columns: Columns | None
    doubtful: Columns | None = None

    def effect(self, truth: Values) -> float:
        """Return the largest true effect, which is 0 if the null holds, and NaN if that is not known."""
        found = largest(truth, self.columns)
        return np.nan if found == 0 and self.doubtful and largest(truth, self.doubtful) else found


def hypothesis_of(label: str, runner: MethodRunner) -> Hypothesis:
    """Return what one method's test is about."""
    plan, (part, _) = runner.setting.source.plan, part_and_term(tested_by(label))
    own, true = runner.model and family_of(runner.model), family_of(runner.setting.true_model)
    if part == "joint" and own and not runner.layout.dispersion:
        # A term that moves only the dispersion leaves the means alone.
        return Hypothesis(tested_columns(plan, label, ("", ZERO)))
    columns = tested_columns(plan, label)
    if part in ("count", "joint"):
        return Hypothesis(columns)
    # A hurdle's zeros follow the mean of plain counts, and one distribution's dispersion that of another's.
    same_form = own and true and (own.form == true.form or not (own.form.truncated or true.form.truncated))
    if own and true and own.distribution is true.distribution and same_form:
        lacking = [prefix for prefix in (ZERO, DISPERSION) if prefix not in runner.layout.parts]
        return Hypothesis(columns, tested_columns(plan, label, lacking) if lacking else None)
    return Hypothesis(columns, tested_columns(plan, label, PARTS["joint"]))
