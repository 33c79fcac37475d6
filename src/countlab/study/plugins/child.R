# A user's R function runs in this process. r_worker.py starts it, and r_messages.py describes the messages.
# Our names are looked up in base R and not in the global environment, where the user's code could mask them.
local(envir = new.env(parent = baseenv()), {
  arguments <- stats::setNames(as.list(commandArgs(trailingOnly = TRUE)), c("input", "output", "folder", "log"))
  input <- file(arguments$input, "rb", raw = TRUE)
  output <- file(arguments$output, "wb", raw = TRUE)
  for (name in c("fits.R", "returns.R", "inspect.R")) sys.source(file.path(arguments$folder, name), environment())
  # Code and data come as UTF-8, whatever the locale of the machine.
  for (locale in c("C.UTF-8", "en_US.UTF-8")) {
    if (!l10n_info()$`UTF-8`) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
  }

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

  attempt <- function(work) {
    warned <- character()
    started <- proc.time()
    found <- tryCatch(
      withCallingHandlers(work, warning = function(each) {
        warned <<- c(warned, conditionMessage(each))
        if (getOption("warn") < 2) tryInvokeRestart("muffleWarning") # Otherwise R makes it an error.
      }),
      countlab_refusal = function(each) list(refusal = conditionMessage(each)),
      packageNotFoundError = function(each) list(absent = each$package),
      error = function(each) list(error = paste(conditionMessage(each), collapse = " "))
    )
    c(found, list(warnings = unique(warned), seconds = sum((proc.time() - started)[-3], na.rm = TRUE)))
  }

  versions <- function() {
    found <- sapply(sort(loadedNamespaces()), function(each) getNamespaceVersion(each)[[1]], simplify = FALSE)
    c(list(R = found$base), found[found != found$base])
  }

  # R opens files through a few functions, whoever asks. They now add each path to a log, and read the
  # pinned `sources` as those were when the run began. All else about source() and the like is R's own.
  watch_files <- function(sources) {
    libraries <- function() paste0(normalizePath(c(R.home(), .libPaths())), "/")
    opening <- function(call) {
      path <- call$description
      if (!is.character(path) || length(path) != 1 || is.na(path) || !nzchar(path) || !grepl("^(r|$)", call$open)) {
        return()
      }
      path <- path.expand(path)
      if (!startsWith(path, "/")) path <- file.path(getwd(), path)
      real <- normalizePath(path, mustWork = FALSE)
      if (!is.null(sources[[real]])) {
        call$description <- tempfile()
        writeBin(charToRaw(sources[[real]]), call$description)
        if (call$open != "rb") call$encoding <- "UTF-8"
      } else if (!any(startsWith(real, libraries())) && (nzchar(call$open) || file.exists(path))) {
        log <- file(arguments$log, "ab")
        writeBin(path, log)
        close(log)
      }
    }
    for (name in c("file", "gzfile", "bzfile", "xzfile")) {
      utils::capture.output(suppressMessages(
        trace(name, bquote(.(opening)(environment())), print = FALSE, where = baseenv())
      ))
    }
  }

  as_data_frame <- function(columns) {
    columns <- lapply(columns, function(each) {
      if (is.list(each)) structure(each$codes + 1L, levels = each$levels, class = "factor") else each
    })
    structure(columns, class = "data.frame", row.names = c(NA, -length(columns[[1]])))
  }

  plan <- receive()
  path <- names(plan$sources)[1]
  if (plan$inspect) {
    send(attempt(inspect(plan$sources[[1]], basename(path), plan$name)))
    quit(save = "no")
  }
  setwd(dirname(path))
  watch_files(plan$sources)
  set.seed(plan$seed)
  send(attempt({
    suppressPackageStartupMessages(source(path))
    user_function <- get0(plan$name, globalenv(), mode = "function")
    if (is.null(user_function)) refuse("%s does not define '%s'.", basename(path), plan$name)
    list()
  }))
  # The file may choose a generator, as mclapply needs. What one replicate chooses must not reach the next.
  kinds <- RNGkind()
  reported <- 0
  repeat {
    request <- receive()
    data <- as_data_frame(request$data)
    suppressWarnings(set.seed(request$seed, kinds[1], kinds[2], kinds[3]))
    if (kinds[1] == "L'Ecuyer-CMRG") parallel::mc.reset.stream()
    caller <- list2env(list(data = data), parent = globalenv())
    found <- attempt(describe(do.call(user_function, c(list(quote(data)), request$options), envir = caller), data))
    if (reported != length(loadedNamespaces())) {
      found$versions <- versions()
      reported <- length(loadedNamespaces())
    }
    send(found)
  }
})
