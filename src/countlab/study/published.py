"""A study's `published` block: figures to set beside the results."""

from countlab.study.keys import Keys, Number, Positive


class Published(Keys):
    """One published table."""

    source: str
    """Who published it, and where."""
    method: str | None = None
    """The method to compare it with. Default: the first."""
    ess: Positive | None = None
    """The effective sample size of the published run."""
    tolerance: Positive | None = None
    """How far apart two right answers may be, in posterior standard deviations."""
    note: str | None = None
    values: dict[str, dict[str, Number | list[Number]]]
    """For each parameter, its figures by statistic."""
