# Fits each row of a table of jobs, and writes how it went: glmmtmb.R FOLDER
suppressMessages(library(glmmTMB))
library(splines)
setwd(commandArgs(trailingOnly = TRUE))
jobs <- read.csv("jobs.csv", colClasses = "character")
C <- factor

fit_once <- function(job, table) {
  arguments <- list(
    as.formula(job$formula), table,
    family = get(job$family), ziformula = as.formula(job$zero), dispformula = as.formula(job$dispersion)
  )
  if (nzchar(job$weights)) arguments$weights <- table[[job$weights]]
  tryCatch(suppressWarnings(do.call(glmmTMB, arguments)), error = function(error) NULL)
}

found <- lapply(seq_len(nrow(jobs)), function(k) {
  job <- jobs[k, ]
  table <- read.csv(paste0(k, ".csv"))
  seconds <- NULL
  while (length(seconds) < as.integer(job$runs) && sum(seconds) < 20) {
    seconds <- c(seconds, sum(system.time(fit <- fit_once(job, table), gcFirst = FALSE)[1:2]))
  }
  data.frame(
    loglik = if (is.null(fit)) NA else -fit$fit$objective,
    converged = !is.null(fit) && fit$fit$convergence == 0 && isTRUE(fit$sdr$pdHess),
    seconds = min(seconds)
  )
})
write.csv(do.call(rbind, found), "found.csv", row.names = FALSE)
