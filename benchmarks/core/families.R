# Usage: Rscript families.R rows.csv task [K]. Prints the numbers that families.py asks for.
suppressMessages({library(flexmix); library(lme4)})
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
task <- arguments[2]
binomial <- "trials" %in% names(rows)
family <- if (binomial) "binomial" else "poisson"
model <- paste(if (binomial) "cbind(y, trials - y)" else "y", "~",
               paste(grep("^x", names(rows), value = TRUE), collapse = " + "))

set.seed(0)
numbers <- if (task == "betablocker") {
  data(betablocker)
  with(betablocker, c(Deaths, Total, Treatment == "Treated", Center - 1))
} else if (task == "flexmix") {
  if ("group" %in% names(rows)) model <- paste(model, "| group")
  seconds <- system.time(
    fit <- stepFlexmix(as.formula(model), data = rows, k = as.integer(arguments[3]), nrep = 4,
                       model = FLXMRglm(family = family), verbose = FALSE)
  )[["elapsed"]]
  c(seconds, logLik(fit))
} else {
  # lme4's own advice for large data is to skip the check of derivatives.
  control <- glmerControl(calc.derivs = nrow(rows) < 10000, optimizer = "nloptwrap")
  seconds <- system.time(
    fit <- glmer(as.formula(paste(model, "+ (1 | group)")), rows, family, control)
  )[["elapsed"]]
  c(seconds, attr(VarCorr(fit)$group, "stddev"), fixef(fit), sqrt(diag(as.matrix(vcov(fit)))))
}
cat(format(numbers, digits = 12), "\n")
