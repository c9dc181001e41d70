# Times one ZINB regression with standard errors. Called by speed_regression.py.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
part <- function(prefix) paste(grep(prefix, names(data), value = TRUE), collapse = " + ")
suppressMessages(library(arguments[1], character.only = TRUE))
fit <- function() {
  if (arguments[1] == "pscl") {
    zeroinfl(as.formula(paste("y ~", part("^x"), "|", part("^z"))), data, dist = "negbin")
  } else {
    glmmTMB(as.formula(paste("y ~", part("^x"))), data, nbinom2, as.formula(paste("~", part("^z"))))
  }
}
seconds <- numeric(as.integer(arguments[3]))
for (i in seq_along(seconds)) seconds[i] <- system.time(result <- fit())[["elapsed"]]
cat(median(seconds), sprintf("%.6f", logLik(result)), "\n")
