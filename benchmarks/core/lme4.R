# Usage: Rscript lme4.R rows.csv. Prints the seconds, and then the estimates in grouped.py's order.
suppressMessages(library(lme4))
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
rows$group <- factor(rows$group)

# lme4's own advice for large data is to skip the check of derivatives.
control <- lmerControl(calc.derivs = FALSE)
seconds <- system.time(
  fit <- lmer(y ~ a + b + (1 + a | group), data = rows, control = control)
)[["elapsed"]]
spread <- VarCorr(fit)$group
estimates <- c(fixef(fit), sqrt(diag(as.matrix(vcov(fit)))), attr(spread, "stddev"),
               attr(spread, "correlation")[1, 2], sigma(fit))
cat(format(c(seconds, estimates), digits = 9), "\n")
