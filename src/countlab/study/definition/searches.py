"""An alias."""

from countlab.study.solve.searches import begin_searches as begin_searches
from countlab.study.solve.searches import with_scenario as with_scenario
