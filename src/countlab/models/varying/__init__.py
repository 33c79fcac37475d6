"""What the three models with varying coefficients share: their prior, state, moves and tuning."""
