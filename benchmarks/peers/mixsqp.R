# Fit mixsqp to a grid, and print the seconds taken and then the weights.
# Usage: Rscript mixsqp.R FILE GRID_SIZE REPEATS, where FILE holds the observations, then their scales.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), ncol = 2)
y <- rows[, 1]
grid <- seq(min(y), max(y), length.out = as.integer(arguments[2]))
library(mixsqp)
# mixsqp scales each row of the likelihood matrix, so the normal law's constant is left out.
seconds <- replicate(as.integer(arguments[3]), system.time(
  fit <<- mixsqp(exp(-0.5 * (outer(y, grid, "-") / rows[, 2])^2), control = list(verbose = FALSE))
)[["elapsed"]])
cat(sprintf("%.17g", c(median(seconds), fit$x)), "\n")
