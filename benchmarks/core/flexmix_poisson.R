# Usage: Rscript flexmix_poisson.R rows.csv K. Prints the seconds and log-likelihood of four starts.
suppressMessages(library(flexmix))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])

set.seed(0)
seconds <- system.time(
  fit <- stepFlexmix(y ~ ., data = rows, k = as.integer(arguments[2]), nrep = 4,
                     model = FLXMRglm(family = "poisson"), verbose = FALSE)
)[["elapsed"]]
cat(format(c(seconds, logLik(fit)), digits = 12), "\n")
