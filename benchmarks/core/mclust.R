# Usage: Rscript mclust.R rows.csv training-rows K seed. The later rows are held out.
# Prints the seconds of a fit with free covariances, and the held-out rows' mean log density.
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.csv(arguments[1]))
numbers <- as.integer(arguments[-1])
training <- seq_len(numbers[1])
set.seed(numbers[3])
seconds <- system.time(
  fit <- Mclust(rows[training, ], G = numbers[2], modelNames = "VVV", verbose = FALSE)
)[["elapsed"]]
scores <- dens(data = rows[-training, ], modelName = "VVV", parameters = fit$parameters,
               logarithm = TRUE)
cat(seconds, mean(scores), "\n")
