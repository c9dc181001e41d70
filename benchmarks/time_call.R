# Times one call of an R package on the data frame `rows`. Called by common.py.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[2], character.only = TRUE))
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
call <- parse(text = arguments[3])
seconds <- numeric(as.integer(arguments[4]))
for (i in seq_along(seconds)) seconds[i] <- system.time(result <- try(eval(call), silent = TRUE))[["elapsed"]]
# glmmTMB withholds the logLik of a fit that did not converge.
llf <- if (!is.list(result)) NaN else if (inherits(result, "glmmTMB")) -result$fit$objective else logLik(result)
cat(median(seconds), sprintf("%.6f", llf), "\n")
