"""This sampler serves every formula model. docs/mixed-sampler.md derives it, in the same symbols."""
