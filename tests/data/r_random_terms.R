# Writes random_terms.csv, a simulated panel, and lme4's maxima on it. Run it in this folder.
library(lme4)
set.seed(1)
d <- expand.grid(copy = 1:3, f = c("a", "b"), id = 1:40)
d$x <- round(rnorm(nrow(d)), 3)
effects <- cbind(rnorm(40, 0, 1), rnorm(40, 0, 0.2))
d$y <- round(effects[cbind(d$id, as.integer(d$f))] + rnorm(40, 0, 0.4)[d$id] * d$x +
  rnorm(nrow(d), 0, 0.3), 3)
write.csv(d[-1], "random_terms.csv", row.names = FALSE, quote = FALSE)
terms <- c(
  "(1 | id) + (0 + f | id)", "(1 + f || id)", "(0 + f || id)", "(f | id)", "(x || id)",
  "(f | id) + (0 + x | id)", "(0 + f + x || id)", "(0 + x | id) + (1 | id)"
)
control <- lmerControl(optimizer = "bobyqa")
llf <- sapply(terms, function(x) {
  logLik(lmer(as.formula(paste("y ~ f + x +", x)), d, REML = FALSE, control = control))
})
write.csv(data.frame(terms, llf), "r_random_terms.csv", row.names = FALSE)
