from countlab.study.keys.grid import *  # noqa: F403
from countlab.study.keys.grid import _steps  # noqa: F401
