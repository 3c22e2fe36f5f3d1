# Fit mixsqp, and print the seconds taken and then the weights.
# Usage: Rscript mixsqp.R FILE ROWS GRID_SIZE REPEATS. FILE holds the observations and then their
# scales or, if GRID_SIZE is 0, the likelihood matrix by columns.
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[-1])
rows <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), nrow = sizes[1])
y <- rows[, 1]
grid <- seq(min(y), max(y), length.out = sizes[2])
library(mixsqp)
# mixsqp scales each row of the likelihood matrix, so the normal law's constant is left out.
likelihoods <- function() if (length(grid)) exp(-0.5 * (outer(y, grid, "-") / rows[, 2])^2) else rows
seconds <- replicate(sizes[3], system.time(
  fit <<- mixsqp(likelihoods(), control = list(verbose = FALSE))
)[["elapsed"]])
cat(sprintf("%.17g", c(median(seconds), fit$x)), "\n")
