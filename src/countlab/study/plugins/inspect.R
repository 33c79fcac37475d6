# This reads a user's code without running it, and finds only the faults that are certain to stop it.

# After one of these, other packages may be found, or a missing one may be provided for.
CHANGES_PACKAGES <- c(
  ".libPaths", "install.packages", "installed.packages", "requireNamespace", "require", "loadNamespace",
  "system.file", "find.package", "lib.loc", "renv", "pacman", "pkgload", "devtools", "withr", "source", "sys.source"
)
# One of these can define a name that the code does not spell out.
DEFINES_NAMES <- c("source", "sys.source", "load", "attach", "assign", "list2env", "eval", "library", "require")
# What stands within one of these may never run, or may be allowed to fail.
CONDITIONAL <- c("if", "function", "switch", "for", "while", "&&", "||", "try", "tryCatch", "quote", "~")

inspect <- function(text, file, name) {
  code <- as.list(parse(text = text, srcfile = file, keep.source = FALSE))
  assignments <- Filter(function(each) head_of(each) %in% c("<-", "=", "<<-"), calls_in(code))
  bound <- vapply(assignments, function(each) as.character(each[[2]])[1], "")
  statements <- code
  for (each in utils::tail(assignments[bound == name], 1)) {
    if (head_of(each[[3]]) == "function") {
      body <- each[[3]][[3]]
      statements <- c(code, if (head_of(body) == "{") as.list(body)[-1] else list(body))
    }
  }
  list(
    absent = Filter(function(each) !nzchar(system.file(package = each)), packages_needed(statements)),
    bound = bound,
    may_define_more = any(DEFINES_NAMES %in% words_in(code))
  )
}

packages_needed <- function(statements) {
  packages <- character()
  for (statement in statements) {
    if (any(CHANGES_PACKAGES %in% words_in(list(statement)))) break
    for (call in calls_in(list(statement), skipping = CONDITIONAL)) {
      is_library <- head_of(call) == "library" && length(call) == 2 && is.null(names(call))
      if (is_library || head_of(call) %in% c("::", ":::")) packages <- c(packages, as.character(call[[2]]))
    }
  }
  unique(packages)
}

head_of <- function(code) if (is.call(code) && is.name(code[[1]])) as.character(code[[1]]) else ""

# This lists the calls in a list of code at any depth, but for those in `skipping` and all that they hold.
calls_in <- function(code, skipping = character()) {
  calls <- Filter(function(each) !head_of(each) %in% skipping, code[vapply(code, is.call, TRUE)])
  c(calls, unlist(lapply(calls, function(each) calls_in(as.list(each), skipping)), recursive = FALSE))
}

words_in <- function(code) c(unlist(lapply(code, all.names)), unlist(lapply(calls_in(code), names)))
