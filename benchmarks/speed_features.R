# Times pscl on some features of a count table. Called by speed_features.py.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(pscl))
counts <- read.csv(arguments[2], row.names = 1)
samples <- read.csv(arguments[3], row.names = 1)
fit <- function(feature) {
  samples$y <- counts[, feature]
  formula <- y ~ group + offset(log(depth)) | group
  tryCatch(
    as.numeric(logLik(suppressWarnings(get(arguments[1])(formula, samples, dist = "negbin")))),
    error = function(e) NA
  )
}
features <- as.integer(arguments[4]):as.integer(arguments[5])
invisible(fit(features[1])) # the first call loads code
time <- system.time(llf <- sapply(features, fit))
seconds <- (time[["user.self"]] + time[["sys.self"]]) / length(features)
write.csv(data.frame(seconds, llf), stdout(), row.names = FALSE)
