"""An alias."""

from countlab.study.solve.span import Span as Span
from countlab.study.solve.span import most_rounds as most_rounds
