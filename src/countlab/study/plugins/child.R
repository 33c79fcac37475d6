# The process in which a user's R function runs. r_worker.py starts it, and describes the messages.
local({
  pipes <- commandArgs(trailingOnly = TRUE)
  input <- file(pipes[1], "rb", raw = TRUE)
  output <- file(pipes[2], "wb", raw = TRUE)
  integers <- function(from, count) readBin(from, "integer", count, 4, endian = "big")

  decode <- function(from) {
    head <- integers(from, 2)
    switch(head[1] + 1,
      NULL,
      readBin(from, "double", head[2], endian = "big"),
      `Encoding<-`(readBin(from, "character", head[2]), "UTF-8"),
      as.logical(integers(from, head[2])),
      {
        labels <- decode(from)
        stats::setNames(lapply(seq_len(head[2]), function(k) decode(from)), if (length(labels)) labels)
      },
      integers(from, head[2])
    )
  }

  encode <- function(value) {
    head <- function(tag) writeBin(c(tag, length(value)), raw(), endian = "big")
    if (is.null(value)) {
      head(0L)
    } else if (is.list(value)) {
      c(head(4L), encode(as.character(names(value))), unlist(lapply(value, encode), use.names = FALSE))
    } else if (is.character(value) || is.factor(value)) {
      c(head(2L), writeBin(enc2utf8(as.character(value)), raw(), useBytes = TRUE))
    } else {
      c(head(1L), writeBin(as.double(value), raw(), endian = "big"))
    }
  }

  receive <- function() {
    size <- integers(input, 1)
    if (!length(size)) quit(save = "no")
    from <- rawConnection(readBin(input, "raw", size))
    on.exit(close(from))
    decode(from)
  }

  send <- function(value) {
    bytes <- encode(value)
    writeBin(c(writeBin(length(bytes), raw(), endian = "big"), bytes), output)
    flush(output)
  }

  # R's habitatwood is our habitat[T.wood], or habitat[wood] where the first level has a column too.
  translate <- function(names, frame) {
    ours <- c("(Intercept)" = "Intercept")
    first <- character()
    for (name in names(frame)) {
      column <- frame[[name]]
      spelt <- c(name, paste0("`", name, "`"))
      if (is.matrix(column)) {
        suffix <- if (is.null(colnames(column))) seq_len(ncol(column)) else colnames(column)
        ours[paste0(name, suffix)] <- paste0(name, "[", seq_along(suffix), "]")
      } else if (is.logical(column)) {
        ours[paste0(spelt, "TRUE")] <- name
      } else if (is.factor(column) || is.character(column)) {
        levels <- levels(as.factor(column))
        theirs <- paste0(rep(spelt, each = length(levels)), levels)
        ours[theirs] <- paste0(name, "[T.", levels, "]")
        first[theirs] <- paste0(rep(spelt, each = length(levels)), levels[1])
      } else {
        ours[spelt] <- name
      }
    }
    vapply(names, USE.NAMES = FALSE, FUN.VALUE = "", function(name) {
      parts <- if (name %in% names(ours)) name else strsplit(name, ":", fixed = TRUE)[[1]]
      found <- ifelse(parts %in% names(ours), ours[parts], parts)
      for (k in which(parts %in% names(first))) {
        if (paste(replace(parts, k, first[parts[k]]), collapse = ":") %in% names) {
          found[k] <- sub("[T.", "[", found[k], fixed = TRUE)
        }
      }
      paste(found, collapse = ":")
    })
  }

  labelled <- function(parameter, values, labels) {
    stats::setNames(as.numeric(values), sprintf("%s[%s]", parameter, labels))
  }

  group_terms <- function(blocks, prefix, frame, bars = NULL) {
    unlist(lapply(seq_along(blocks), function(k) {
      sds <- attr(blocks[[k]], "stddev")
      correlation <- attr(blocks[[k]], "correlation")
      by <- sub("\\.[0-9]+$", "", names(blocks)[k])
      if (identical(names(bars[[k]]$blockCode), "ar1")) {
        label <- sprintf("ar1(%s)|%s", all.vars(str2lang(names(bars)[k]))[1], by)
        rho <- correlation[min(2, length(correlation))]
        return(c(labelled(paste0(prefix, "sigma"), sds[1], label), labelled(paste0(prefix, "rho"), rho, label)))
      }
      coefs <- sub("^Intercept$", "1", translate(names(sds), frame))
      pairs <- which(upper.tri(correlation) & is.finite(correlation), arr.ind = TRUE)
      if (identical(names(bars[[k]]$blockCode), "diag")) pairs <- pairs[0, , drop = FALSE]
      c(
        labelled(paste0(prefix, "sigma"), sds, paste0(coefs, "|", by)),
        labelled(paste0(prefix, "rho"), correlation[pairs], sprintf("%s~%s|%s", coefs[pairs[, 1]], coefs[pairs[, 2]], by))
      )
    }))
  }

  read_glmmtmb <- function(fit, frame) {
    fixed <- glmmTMB::fixef(fit)
    blocks <- glmmTMB::VarCorr(fit)
    family <- sub("truncated_", "", fit$modelInfo$family$family)
    name <- c(nbinom2 = "alpha", nbinom1 = "phi", betabinomial = "kappa", compois = "nu")[family]
    log_dispersion <- fixed$disp * if (family == "compois") -1 else 1
    dispersion <- if (is.na(name)) {
      NULL
    } else if (length(log_dispersion) == 1) {
      stats::setNames(exp(log_dispersion), name)
    } else {
      labelled("dispersion_b", log_dispersion, translate(names(log_dispersion), frame))
    }
    coefs <- c(
      labelled("b", fixed$cond, translate(as.character(names(fixed$cond)), frame)),
      labelled("zero_b", fixed$zi, translate(as.character(names(fixed$zi)), frame))
    )
    coefs <- coefs[!is.na(coefs)]
    at <- names(fit$fit$par) %in% c("beta", "betazi")
    sound <- fit$fit$convergence == 0 && isTRUE(fit$sdr$pdHess)
    list(
      coefs = coefs,
      covariance = if (sum(at) == length(coefs) && !is.null(fit$sdr)) fit$sdr$cov.fixed[at, at] else NaN,
      others = c(
        group_terms(blocks$cond, "", frame, fit$modelInfo$reStruc$condReStruc),
        group_terms(blocks$zi, "zero_", frame, fit$modelInfo$reStruc$ziReStruc),
        dispersion
      ),
      loglik = -fit$fit$objective,
      free = length(fit$fit$par),
      problem = if (!sound) "glmmTMB reports that it has not converged."
    )
  }

  read_fit <- function(fit) {
    frame <- stats::model.frame(fit)
    if (inherits(fit, "glmmTMB")) {
      return(read_glmmtmb(fit, frame))
    }
    if (inherits(fit, "glm")) {
      coefs <- stats::coef(fit, complete = FALSE)
      estimated <- !inherits(fit, "negbin") && !fit$family$family %in% c("poisson", "binomial")
      found <- list(
        covariance = stats::vcov(fit, complete = FALSE),
        others = c(alpha = fit$theta),
        df = if (estimated) fit$df.residual,
        problem = if (!fit$converged) "glm reports that it has not converged."
      )
    } else {
      coefs <- lme4::fixef(fit)
      alpha <- lme4::getME(fit, "glmer.nb.theta")
      messages <- grep("singular", unlist(fit@optinfo$conv$lme4$messages), value = TRUE, invert = TRUE)
      found <- list(
        covariance = as.matrix(stats::vcov(fit)),
        others = c(group_terms(lme4::VarCorr(fit), "", frame), alpha = alpha[!is.na(alpha)]),
        singular = lme4::isSingular(fit),
        problem = if (length(messages)) paste("glmer reports:", messages[1])
      )
    }
    loglik <- stats::logLik(fit)
    coefs <- labelled("b", coefs, translate(names(coefs), frame))
    c(found, list(coefs = coefs, loglik = as.numeric(loglik), free = attr(loglik, "df")))
  }

  describe <- function(result) {
    if (inherits(result, c("glm", "glmerMod", "glmmTMB"))) {
      found <- read_fit(result)
      found[c("coefs", "others")] <- lapply(found[c("coefs", "others")], as.list)
      list(fit = found)
    } else if (is.data.frame(result)) {
      named <- is.character(attr(result, "row.names")) && is.null(result$parameter)
      list(frame = c(if (named) list(parameter = row.names(result)), as.list(result)))
    } else if (!is.object(result) && !is.function(result) && length(names(result))) {
      list(named = lapply(as.list(result), function(each) if (is.null(names(each))) each else as.list(each)))
    } else {
      stop(call. = FALSE, sprintf(
        "The function returned %s. Return a data frame, or a fit by glm, glm.nb, glmer or glmmTMB.", class(result)[1]
      ))
    }
  }

  attempt <- function(work) {
    warned <- character()
    started <- proc.time()
    found <- tryCatch(
      withCallingHandlers(work, warning = function(each) {
        warned <<- c(warned, conditionMessage(each))
        invokeRestart("muffleWarning")
      }),
      error = function(each) list(error = conditionMessage(each))
    )
    c(found, list(warnings = unique(warned), seconds = sum((proc.time() - started)[-3], na.rm = TRUE)))
  }

  # Reads the code without running it.
  inspect <- function(texts) {
    packages <- bound <- character()
    walk <- function(code) {
      if (is.call(code) && length(code) > 1 && (is.name(code[[2]]) || is.character(code[[2]]))) {
        head <- deparse(code[[1]])[1]
        if (head %in% c("library", "::", ":::") && !"character.only" %in% names(code)) {
          packages <<- c(packages, as.character(code[[2]]))
        }
        if (head %in% c("<-", "=", "<<-", "assign")) bound <<- c(bound, as.character(code[[2]]))
      }
      if (is.recursive(code)) lapply(as.list(code), walk)
    }
    for (file in names(texts)) walk(parse(text = texts[[file]], srcfile = basename(file), keep.source = FALSE))
    list(absent = Filter(function(each) !nzchar(system.file(package = each)), unique(packages)), bound = bound)
  }

  versions <- function() {
    found <- sapply(sort(loadedNamespaces()), function(each) getNamespaceVersion(each)[[1]], simplify = FALSE)
    c(list(R = found$base), found[found != found$base])
  }

  plan <- receive()
  if (plan$inspect) {
    send(attempt(inspect(plan$sources)))
    quit(save = "no")
  }
  setwd(dirname(names(plan$sources)[1]))
  run_text <- function(text) invisible(eval(parse(text = text, encoding = "UTF-8"), globalenv()))
  assign("source", envir = globalenv(), function(file, ...) {
    text <- plan$sources[[normalizePath(file, mustWork = FALSE)]]
    if (is.null(text)) base::source(file, ...) else run_text(text)
  })
  send(attempt({
    suppressPackageStartupMessages(run_text(plan$sources[[1]]))
    user_function <- get(plan$name, globalenv(), mode = "function")
    list()
  }))
  reported <- 0
  repeat {
    request <- receive()
    columns <- lapply(request$data, function(each) {
      if (is.list(each)) structure(each$codes + 1L, levels = each$levels, class = "factor") else each
    })
    data <- structure(columns, class = "data.frame", row.names = c(NA, -length(columns[[1]])))
    set.seed(request$seed, "default", "default", "default")
    found <- attempt(describe(do.call(user_function, c(list(quote(data)), request$options))))
    if (reported != length(loadedNamespaces())) {
      found$versions <- versions()
      reported <- length(loadedNamespaces())
    }
    send(found)
  }
})
