"""An alias."""

from countlab.runner.rounds import grow as grow
