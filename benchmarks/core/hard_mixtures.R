# Usage: Rscript hard_mixtures.R rows.csv K gated restarts. The file has x, y and the true label.
# Prints the seconds of the restarts, and the nats by which they trail a fit from the true labels.
suppressMessages(library(flexmix))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
terms <- paste(setdiff(names(rows), c("y", "label")), collapse = " + ")
formula <- as.formula(paste("y ~", terms))
gate <- if (arguments[3] == "1") FLXPmultinom(as.formula(paste("~", terms))) else FLXPconstant()
# By default flexmix deletes experts with under 5% of the rows, and takes fewer steps than vbdr.
control <- list(minprior = 0, iter.max = 500)
score <- function(fit) tryCatch(as.numeric(logLik(fit)), error = function(e) -Inf)

set.seed(0)
seconds <- system.time(
  found <- score(stepFlexmix(formula, data = rows, k = as.integer(arguments[2]),
                             nrep = as.integer(arguments[4]), concomitant = gate,
                             control = control, verbose = FALSE))
)[["elapsed"]]
known <- score(flexmix(formula, data = rows, cluster = rows$label + 1, concomitant = gate,
                       control = control))
cat(seconds, known - found, "\n")
