# These functions turn what a user's function returns into plain lists and vectors, which r_returns.py reads.

describe <- function(result, data) {
  if (inherits(result, c("glm", "glmerMod", "glmmTMB"))) {
    return(list(fit = read_fit(result)))
  }
  has_names <- length(names(result)) > 0 && !is.object(result)
  if (!has_names && !is.data.frame(result) && !length(dimnames(result)) && !inherits(result, "mcmc.list")) {
    refuse(
      "The function returned %s. Return a data frame, a named list, or a fit by glm, glm.nb, geeglm, glmer or glmmTMB.",
      class(result)[1]
    )
  }
  if (has_names && length(dim(result)) < 2) result <- with_our_labels(as.list(result), data)
  list(value = plain(result, "result"))
}

refuse <- function(...) stop(errorCondition(sprintf(...), class = "countlab_refusal"))

# Coefficients that carry R's names, as coef() and vcov() give them, get ours.
with_our_labels <- function(result, data) {
  relabel <- function(value) {
    if (is.list(value) && !is.data.frame(value)) {
      return(lapply(value, relabel))
    }
    if (is.matrix(value) && length(dimnames(value))) {
      dimnames(value) <- lapply(dimnames(value), function(each) if (length(each)) translate(each, data))
    } else if (length(names(value))) {
      names(value) <- translate(names(value), data)
    }
    value
  }
  coefficients <- which(names(result) %in% c("b", "zero_b", "dispersion_b"))
  if (length(coefficients)) {
    labelled <- c(coefficients, which(names(result) == "covariance"))
    result[labelled] <- lapply(result[labelled], relabel)
  }
  result
}

# The messages have no attributes, so a data frame or an array becomes a list whose keys start with a dot.
plain <- function(value, name) {
  if (inherits(value, "mcmc.list")) { # These are coda's chains.
    chains <- lapply(seq_along(value), function(k) data.frame(unclass(value[[k]]), chain = k, check.names = FALSE))
    value <- do.call(rbind, chains)
  } else if (is.matrix(value) && length(attr(value, "nchains"))) { # This is posterior's draws_matrix.
    chain <- rep(seq_len(attr(value, "nchains")), each = nrow(value) / attr(value, "nchains"))
    value <- data.frame(unclass(value), chain = chain, check.names = FALSE, row.names = NULL)
  }
  if (is.data.frame(value)) {
    rows <- attr(value, "row.names")
    list(.columns = plain(as.list(value), name), .rows = if (is.character(rows)) rows)
  } else if (is.list(value) || is.null(value)) {
    value <- Filter(Negate(is.null), unclass(value))
    if (anyDuplicated(names(value))) {
      refuse("The function returned '%s' twice.", names(value)[anyDuplicated(names(value))])
    }
    Map(plain, value, if (is.null(names(value))) rep(name, length(value)) else names(value))
  } else if (isS4(value) && length(dim(value)) == 2) { # lme4's vcov() gives a Matrix.
    plain(as.matrix(value), name)
  } else if (!is.atomic(value)) {
    refuse("The function's '%s' is a %s, and not numbers.", name, class(value)[1])
  } else if (length(dim(value)) > 1) {
    list(.values = as.vector(value), .shape = dim(value), .labels = unname(dimnames(value)), .axes = names(dimnames(value)))
  } else if (length(names(value))) {
    list(.values = as.vector(value), .shape = length(value), .labels = list(names(value)), .axes = NULL)
  } else {
    value
  }
}
