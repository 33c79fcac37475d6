from countlab.study.storage.estimates import *  # noqa: F403
