"""A formula model is any distribution in one of four forms, with any group terms in each predictor."""
