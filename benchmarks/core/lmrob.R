# Usage: Rscript lmrob.R rows.csv. The file has y and the columns of x.
# Prints the MM estimate of the slopes, and then their standard errors.
suppressMessages(library(robustbase))
set.seed(0)
fit <- lmrob(y ~ ., data = read.csv(commandArgs(trailingOnly = TRUE)[1]))
cat(coef(summary(fit))[-1, 1:2], "\n")
