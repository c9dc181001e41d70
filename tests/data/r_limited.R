# Writes r_limited.csv: fits of outcomes that are cut, capped or heaped. Run it in this folder.
suppressMessages({ library(AER); library(VGAM); library(glmmTMB); library(survival) })
rows <- list()
keep <- function(model, llf, estimates, errors) {
  rows[[model]] <<- data.frame(
    model, name = c("llf", names(estimates)), estimate = c(llf, estimates), se = c(NA, errors)
  )
}
from_survreg <- function(model, fit) {
  keep(model, fit$loglik[2], c(coef(fit), sigma = fit$scale),
       sqrt(diag(vcov(fit))) * c(rep(1, length(coef(fit))), fit$scale))
}
from_tmb <- function(model, fit, shapes) {
  table <- summary(fit)$coefficients$cond
  keep(model, logLik(fit), c(table[, 1], shapes), c(table[, 2], NA * shapes))
}

mroz <- read.csv("mroz.csv")
from_survreg("mroz", AER::tobit(
  hours ~ nwifeinc + educ + exper + I(exper^2) + age + kidslt6 + kidsge6, data = mroz))
from_survreg("hours capped", survreg(
  Surv(pmin(hours, 2000), hours < 2000) ~ educ + exper + kidslt6, mroz[mroz$hours > 0, ],
  dist = "lognormal"))

data(Affairs)
terms <- c("age", "yearsmarried", "religiousness", "occupation", "rating")
write.csv(Affairs[c("affairs", terms)], "affairs.csv", row.names = FALSE)
from_survreg("affairs", AER::tobit(reformulate(terms, "affairs"), data = Affairs))
from_survreg("affairs capped", AER::tobit(reformulate(terms, "affairs"), right = 4, data = Affairs))
fit <- vglm(reformulate(terms, "SurvS4(pmin(affairs, 4), affairs < 4)"), cens.poisson, Affairs,
            epsilon = 1e-12)
keep("affairs poisson", logLik(fit), coef(fit), NA * coef(fit))

medpar <- read.csv("medpar.csv")
fit <- glmmTMB(los ~ hmo + white + factor(type), medpar, family = truncated_nbinom2)
from_tmb("medpar", fit, c(alpha = 1 / sigma(fit)))
fit <- vglm(los ~ hmo + white + factor(type), gaitdpoisson(truncate = 0:3), medpar[medpar$los > 3, ],
            epsilon = 1e-12)
keep("long stays", logLik(fit), coef(fit), sqrt(diag(vcov(fit))))

owls <- read.csv("owls.csv")
tweedie_shapes <- function(fit) c(scale = sigma(fit), var_power = unname(family_params(fit)))
fit <- glmmTMB(I(SiblingNegotiation / BroodSize) ~ FoodTreatment + SexParent + (1 | Nest), owls,
               family = glmmTMB::tweedie)
from_tmb("owls", fit, tweedie_shapes(fit))
fit <- glmmTMB(I(SiblingNegotiation / BroodSize) ~ FoodTreatment + SexParent, owls,
               family = glmmTMB::tweedie, dispformula = ~ 1 + offset(-log(BroodSize)))
from_tmb("owls weighted", fit, c(scale = exp(unname(fixef(fit)$disp)), var_power = unname(family_params(fit))))

litters <- read.csv("litters.csv")
litters$share <- litters$R / litters$N
zero <- glm(share == 0 ~ hb, binomial, litters)
one <- glm(share == 1 ~ hb, binomial, litters[litters$share > 0, ])
inside <- glmmTMB(share ~ hb, litters[litters$share > 0 & litters$share < 1, ], family = beta_family)
tables <- rbind(coef(summary(zero)), coef(summary(one)), summary(inside)$coefficients$cond)
names <- paste0(rep(c("zero_", "one_", ""), each = 2), rownames(tables))
keep("litters", logLik(zero) + logLik(one) + logLik(inside),
     c(setNames(tables[, 1], names), precision = sigma(inside)), c(tables[, 2], NA))

write.csv(do.call(rbind, rows), "r_limited.csv", row.names = FALSE)
