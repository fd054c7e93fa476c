# Usage: Rscript flexmix.R train.csv test.csv K. Prints seconds and the held-out mean log density.
suppressMessages(library(flexmix))
arguments <- commandArgs(trailingOnly = TRUE)
train <- read.csv(arguments[1])
test <- read.csv(arguments[2])
terms <- paste(setdiff(names(train), "y"), collapse = " + ")
gate <- as.formula(paste("~", terms))

set.seed(0)
seconds <- system.time(
  fit <- flexmix(as.formula(paste("y ~", terms)), data = train, k = as.integer(arguments[3]),
                 concomitant = FLXPmultinom(gate))
)[["elapsed"]]

design <- model.matrix(gate, test)
experts <- parameters(fit)
weights <- exp(design %*% parameters(fit, which = "concomitant"))
means <- design %*% experts[rownames(experts) != "sigma", ]
densities <- dnorm(test$y, means, rep(experts["sigma", ], each = nrow(test)))
cat(seconds, mean(log(rowSums(weights * densities) / rowSums(weights))), "\n")
