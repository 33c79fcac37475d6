"""The three models with varying coefficients share the prior, state, moves and tuning in this package."""
