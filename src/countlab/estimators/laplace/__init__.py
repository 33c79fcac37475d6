"""The compiled part of maximum likelihood. `docs/maximum-likelihood.md` derives it in these symbols."""
