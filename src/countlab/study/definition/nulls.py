from countlab.study.replicates.estimands import resolve_tests  # noqa: F401
