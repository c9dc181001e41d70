# Writes r_predictions.csv: predictions, modes and marginal means with several groupings.
# Run from this folder, after r_groupings.R: Rscript r_predictions.R
suppressMessages({
  library(glmmTMB)
  library(emmeans)
})
d <- read.csv("crossed.csv", stringsAsFactors = TRUE)
d$hours <- 1 + d$item %% 3

# Subjects 1 to 4 with items 1 to 6. Some of these pairs are not in the data.
new <- expand.grid(item = 1:6, subject = 1:4)
new <- transform(new, school = 1, x = (item - 3) / 2, f = factor(letters[subject]), hours = 2)

out <- NULL
keep <- function(case, what, estimate, se) {
  out <<- rbind(out, data.frame(case, what, estimate = signif(estimate, 7), se = signif(se, 6)))
}
tmb <- function(case, formula, family, zero = ~0, dispersion = ~1) {
  fit <- glmmTMB(formula, d, family, zero, dispersion)
  stopifnot(fit$sdr$pdHess)
  for (type in c("link", "response", if (length(fixef(fit)$zi)) "zprob")) {
    found <- predict(fit, new, type = type, se.fit = TRUE)
    keep(case, type, found$fit, found$se.fit)
  }
  # Not the response, for which glmmTMB 1.1.5 leaves the zero part's effects at their modes.
  found <- predict(fit, new, type = "conditional", se.fit = TRUE, re.form = NA)
  keep(case, "conditional at zero", found$fit, found$se.fit)
  modes <- as.data.frame(ranef(fit, condVar = TRUE))
  modes <- subset(modes, grpvar %in% c("item", "school") & grp %in% 1:6)
  keep(case, "modes", modes$condval, modes$condsd)
  invisible(fit)
}
tmb("crossed", count ~ x + offset(log(hours)) + (1 | subject) + (1 | item), nbinom2, ~x)
tmb("zero part on another grouping", count ~ x + (1 + x | subject), nbinom1, ~ x + (1 | item))
tmb("gamma", amount ~ x + (1 + x || subject) + (1 | item), ziGamma("log"), ~ x + (1 | item), ~x)
tmb("factor slopes and items", score ~ x + f + (1 + f | subject) + (1 | item), gaussian)
nested <- tmb("nested", count ~ x + f + (1 | school/subject), nbinom2, ~x)

means <- emmeans(nested, ~f)
found <- summary(means)
keep("nested", "emmeans", found$emmean, found$SE)
found <- summary(pairs(means), type = "response")
keep("nested", "ratios", found$ratio, found$SE)
write.csv(out, "r_predictions.csv", row.names = FALSE, quote = FALSE)
