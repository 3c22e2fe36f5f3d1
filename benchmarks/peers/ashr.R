# Fit ashr on its default grid, and print the seconds taken for the fit alone, the seconds with
# its default summaries, and the penalised log-likelihood.
# Usage: Rscript ashr.R DATA_FILE MIXCOMPDIST NULL_COUNT REPEATS
arguments <- commandArgs(trailingOnly = TRUE)
data <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), ncol = 2)
count <- as.numeric(arguments[3])
library(ashr)
seconds <- function(outputs) median(replicate(as.integer(arguments[4]), system.time(
  fit <<- ash(data[, 1], data[, 2], arguments[2], nullweight = count + 1, outputlevel = outputs)
)[["elapsed"]]))
whole <- seconds(2)
alone <- seconds(c("fitted_g", "loglik"))
cat(sprintf("%.17g", c(alone, whole, get_loglik(fit) + count * log(get_pi0(fit)))), "\n")
