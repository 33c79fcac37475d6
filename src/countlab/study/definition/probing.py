"""An alias."""

from countlab.study.solve.searches import size_step as size_step
