# Writes r_families.csv and salamanders.csv. Run from this folder: Rscript r_families.R
suppressMessages({library(glmmTMB); library(lme4)})
data("NMES1988", package = "AER")
data("Salamanders", package = "glmmTMB")
write.csv(Salamanders[c("site", "mined", "cover", "DOP", "Wtemp", "spp", "count")],
          "salamanders.csv", row.names = FALSE, quote = FALSE)
credit <- transform(read.csv("credit_card.csv"), share = expenditure * 12 / (income * 1e4))
litters <- read.csv("litters.csv")
salamanders <- read.csv("salamanders.csv")

out <- NULL
put <- function(case, llf, estimate, se) {
  out <<- rbind(out, data.frame(case, llf = signif(as.numeric(llf), 11), name = names(estimate),
                                estimate = signif(estimate, 8), se = signif(se, 6)))
}
tmb <- function(case, formula, rows, family, zero = ~0, dispersion = ~1) {
  fit <- glmmTMB(formula, rows, family, zero, dispersion)
  parts <- lapply(fixef(fit), names)
  named <- unlist(mapply(function(part, x) sprintf("%s_%s", part, x), names(parts), parts))
  kept <- seq_along(named)
  put(case, logLik(fit), setNames(fit$fit$par[kept], named), sqrt(diag(fit$sdr$cov.fixed))[kept])
}
visits <- visits ~ chronic + school + gender
zero <- ~ chronic + insurance
for (family in c("nbinom2", "nbinom1", "genpois")) {
  cut <- get(paste0("truncated_", family))
  tmb(family, visits, NMES1988, get(family))
  tmb(paste("inflated", family), visits, NMES1988, get(family), zero)
  tmb(paste("hurdle", family), visits, NMES1988, cut, zero)
  tmb(paste(family, "dispersion"), visits, NMES1988, get(family), ~0, ~ chronic + gender)
  tmb(paste("inflated", family, "dispersion"), visits, NMES1988, get(family), zero, ~ chronic + gender)
  tmb(paste("hurdle", family, "dispersion"), visits, NMES1988, cut, zero, ~ chronic + gender)
}
tmb("binomial", cbind(R, N - R) ~ hb, litters, binomial)
tmb("inflated binomial", cbind(R, N - R) ~ hb, litters, binomial, ~1)
tmb("betabinomial dispersion", cbind(R, N - R) ~ hb, litters, betabinomial, ~0, ~N)
tmb("hurdle beta", share ~ age + income, credit, beta_family, ~reports)
tmb("hurdle beta dispersion", share ~ age + income, credit, beta_family, ~reports, ~income)
tmb("hurdle gamma dispersion", expenditure ~ age + income, credit, ziGamma("log"), ~reports, ~income)
tmb("normal dispersion", income ~ age + active, credit, gaussian, ~0, ~age)

# Random effects: glmmTMB by Laplace's approximation, lme4 by quadrature.
tmb("laplace zinb", count ~ spp + mined + (1 | site), salamanders, nbinom2, ~mined)
tmb("laplace slope", count ~ mined + Wtemp + (1 + Wtemp | site), salamanders, poisson)
tmb("laplace hurdle", count ~ mined + (1 | site), salamanders, truncated_poisson, ~ mined + (1 | site))
exact <- function(case, formula, family, saturated = 0) {
  fit <- glmer(formula, salamanders, family, glmerControl("bobyqa", tolPwrss = 1e-12), nAGQ = 25)
  estimate <- c(setNames(fixef(fit), paste0("cond_", names(fixef(fit)))), sd = unname(getME(fit, "theta")))
  put(case, logLik(fit) + saturated, estimate, c(sqrt(diag(as.matrix(vcov(fit)))), NA))
}
# With nAGQ above 1, lme4 leaves out the saturated model's log-likelihood.
exact("quadrature poisson", count ~ spp + mined + (1 | site), poisson,
      sum(dpois(salamanders$count, salamanders$count, log = TRUE)))
exact("quadrature binomial", I(count > 0) ~ spp + mined + (1 | site), binomial)
write.csv(out, "r_families.csv", row.names = FALSE)
