# Fit mixsqp to a grid, and print the seconds taken and then the weights.
# Usage: Rscript mixsqp.R OBSERVATIONS_FILE GRID_SIZE REPEATS
arguments <- commandArgs(trailingOnly = TRUE)
y <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
grid <- seq(min(y), max(y), length.out = as.integer(arguments[2]))
library(mixsqp)
seconds <- replicate(as.integer(arguments[3]), system.time(
  fit <<- mixsqp(outer(y, grid, dnorm), control = list(verbose = FALSE))
)[["elapsed"]])
cat(sprintf("%.17g", c(median(seconds), fit$x)), "\n")
