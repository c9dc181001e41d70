# Times one glmmTMB fit with standard errors. Called by speed_families.py and panels.py.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmmTMB))
rows <- read.csv(arguments[1])
call <- parse(text = sprintf("glmmTMB(data = rows, %s)", arguments[2]))
seconds <- numeric(as.integer(arguments[3]))
for (i in seq_along(seconds)) seconds[i] <- system.time(result <- try(eval(call), silent = TRUE))[["elapsed"]]
cat(median(seconds), sprintf("%.6f", if (is.list(result)) -result$fit$objective else NaN), "\n")
