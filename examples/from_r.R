# Fit a data frame from R, by way of the ebgmm command. Run it with: Rscript examples/from_r.R
# It needs jsonlite, and on the PATH the command of ebgmm_fast with its `all` extra.

# The fit as a list: docs/front-ends.md has its keys. Further arguments are the command's flags.
ebgmm <- function(formula, data, ...) {
  file <- tempfile(fileext = ".csv")
  on.exit(unlink(file))
  write.csv(data, file, row.names = FALSE, na = "", fileEncoding = "UTF-8")
  arguments <- c("fit", file, "--formula", formula, "--json", ...)
  output <- suppressWarnings(system2("ebgmm", shQuote(arguments), stdout = TRUE))
  if (!is.null(attr(output, "status"))) stop("ebgmm failed, for the reason above")
  jsonlite::fromJSON(output)
}

# The true effect is 0.5, and the instrument is slightly invalid in each of 50 states.
set.seed(1)
n <- 200000
state <- sample(50, n, replace = TRUE)
z <- rbinom(n, 1, 0.5)
ability <- rnorm(n)
t <- z * (0.1 + state / 50) + ability + rnorm(n)
y <- 0.5 * t + rnorm(50, 0.05, 0.02)[state] * z + ability + rnorm(n)

fit <- ebgmm("y ~ [t ~ z:C(state)] | state", data.frame(y, t, z, state), "--dispersion", "reml")
for (name in c("gmm", "bc", "eb")) {
  estimate <- fit[[name]]
  cat(sprintf("%-4s%.4f (%.4f)\n", toupper(name), estimate$params, estimate$std_errors))
}
cat(sprintf("* %s\n", fit$notes), sep = "")
