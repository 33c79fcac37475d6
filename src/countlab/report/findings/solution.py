"""An alias."""

from countlab.report.solve.answers import answers as answers
