from countlab.measures.quantities import *  # noqa: F403
