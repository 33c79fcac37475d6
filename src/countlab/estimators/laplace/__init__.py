"""This is the compiled part of maximum likelihood, which `docs/maximum-likelihood.md` derives."""
