fit <- function(data) glmmTMB::glmmTMB(y ~ treated + (1 | cluster), data, family = glmmTMB::nbinom2)
