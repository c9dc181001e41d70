# Writes r_grouping_tests.csv: tests of terms and of groupings on lme4's grouseticks.
# Run from this folder: Rscript r_grouping_tests.R
suppressMessages(library(glmmTMB))
ticks <- transform(read.csv("grouseticks.csv"), YEAR = factor(YEAR), cHEIGHT = HEIGHT - mean(HEIGHT))
full <- glmmTMB(TICKS ~ YEAR + cHEIGHT + (1 | LOCATION/BROOD/INDEX), ticks, family = poisson)
against <- function(formula) anova(glmmTMB(formula, ticks, family = poisson), full)$Chisq[2]
found <- data.frame(
  test = rep(c("wald", "lr", "groupings"), each = 2),
  name = c(rep(c("YEAR", "cHEIGHT"), 2), "BROOD/INDEX", "LOCATION"),
  statistic = c(
    car::Anova(full)$Chisq,
    drop1(full, test = "Chisq")$LRT[-1],
    against(TICKS ~ YEAR + cHEIGHT + (1 | BROOD/INDEX)),
    against(TICKS ~ YEAR + cHEIGHT + (1 | LOCATION))
  )
)
write.csv(found, "r_grouping_tests.csv", row.names = FALSE, quote = FALSE)
