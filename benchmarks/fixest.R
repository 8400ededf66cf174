# Read the table in a CSV file, then fit each model that arrives on the standard input.
# A request is a formula, a covariance and weights, between tabs. The answer is the treatment's
# estimate and standard error.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- data.table::fread(arguments[1], integer64 = "double")
exact <- fixest::ssc(K.adj = FALSE, G.adj = FALSE)
requests <- file("stdin", "r")
cat("ready\n")
while (length(line <- readLines(requests, 1))) {
  parts <- strsplit(line, "\t")[[1]]
  fit <- fixest::feols(
    as.formula(parts[1]), rows,
    vcov = eval(str2lang(parts[2])), weights = eval(str2lang(parts[3])), ssc = exact,
    fixef.rm = "none", lean = TRUE, notes = FALSE, nthreads = as.integer(arguments[2])
  )
  cat(sprintf("%.17g", fit$coeftable[1, 1:2]), "\n")
}
