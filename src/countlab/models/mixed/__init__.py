"""The formula models: any distribution in four forms, with any group terms in each predictor."""
