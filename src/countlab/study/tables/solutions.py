"""An alias."""

from countlab.study.solve.tables import solution_tables as solution_tables
