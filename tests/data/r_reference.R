# Writes r_reference.csv and the data that it rests on. Run from this folder: Rscript r_reference.R
suppressMessages({library(pscl); library(glmmTMB); library(sandwich)})
data("NMES1988", "CreditCard", package = "AER")
data("bioChemists", package = "pscl")
data("lirat", package = "VGAM")
biochemists <- transform(bioChemists, copies = 1 + seq_along(art) %% 3)
credit <- CreditCard[c("expenditure", "active", "age", "income", "owner", "reports")]
litters <- lirat[c("N", "R", "hb")]
write.csv(biochemists, "biochemists.csv", row.names = FALSE, quote = FALSE)
write.csv(credit, "credit_card.csv", row.names = FALSE, quote = FALSE)
write.csv(litters, "litters.csv", row.names = FALSE, quote = FALSE)

out <- NULL
put <- function(case, quantity, x) {
  name <- if (is.null(names(x))) seq_along(x) else names(x)
  out <<- rbind(out, data.frame(case, quantity, name, value = signif(as.numeric(x), 11)))
}

# pscl's errors come from a differenced Hessian, and its sandwich holds the NB's size fixed.
put_pscl <- function(case, fit, rows) {
  put(case, "llf", logLik(fit))
  put(case, "coef", coef(fit))
  put(case, "se", sqrt(diag(vcov(fit))))
  if (is.null(weights(fit))) put(case, "sandwich", sqrt(diag(sandwich(fit))))
  if (!is.null(fit$theta)) put(case, "size", unname(fit$theta))
  put(case, "mean", unname(predict(fit, rows)))
  put(case, "mean-main", unname(predict(fit, rows, type = "count")))
  put(case, "prob", c(t(predict(fit, rows, type = "prob", at = 0:3))))
  put(case, "pearson", unname(head(residuals(fit, type = "pearson"), nrow(rows))))
}
inflated <- zeroinfl.control(reltol = 1e-15)
two_part <- hurdle.control(reltol = 1e-15)
designs <- list(
  nmes = list(visits ~ hospital + health + chronic + gender + school + insurance |
                hospital + chronic + insurance + school + gender, NMES1988),
  biochemists = list(art ~ fem + mar + kid5 + ment | ment, biochemists),
  credit = list(active ~ income + owner + offset(log(age)) | income + owner, credit)
)
fits <- list()
for (set in names(designs)) for (dist in c("poisson", "geometric", "negbin")) {
  formula <- designs[[set]][[1]]
  rows <- designs[[set]][[2]]
  fits[[paste(set, "inflated", dist)]] <- zeroinfl(formula, rows, dist = dist, control = inflated)
  fits[[paste(set, "hurdle", dist)]] <- hurdle(formula, rows, dist = dist, control = two_part)
  for (case in tail(names(fits), 2)) put_pscl(case, fits[[case]], head(rows, 4))
}
formula <- designs$biochemists[[1]]
for (link in c("probit", "cloglog")) {
  fit <- zeroinfl(formula, biochemists, link = link, control = inflated)
  put_pscl(paste("biochemists inflated poisson", link), fit, head(biochemists, 4))
}
fit <- hurdle(formula, biochemists, link = "probit", control = two_part)
put_pscl("biochemists hurdle poisson probit", fit, head(biochemists, 4))
# With weights, pscl's negative binomial stops short of its maximum, so this is the Poisson.
fit <- zeroinfl(formula, biochemists, weights = copies, control = inflated)
put_pscl("biochemists inflated poisson weighted", fit, head(biochemists, 4))

# pscl only prints its Vuong test.
put_vuong <- function(case, first, second) {
  printed <- capture.output(vuong(first, second, digits = 10))
  fields <- strsplit(grep("^(Raw|AIC|BIC)", printed, value = TRUE), " +")
  put(case, "statistic", sapply(fields, function(x) as.numeric(x[2])))
}
put_vuong("nmes vuong", fits[["nmes hurdle negbin"]], fits[["nmes inflated geometric"]])
put_vuong("nmes vuong sizes",
          hurdle(visits ~ chronic + school | chronic, NMES1988, control = two_part),
          zeroinfl(visits ~ chronic | insurance + chronic + gender, NMES1988, control = inflated))

put_tmb <- function(case, fit) {
  table <- summary(fit)$coefficients
  labelled <- function(k) c(setNames(table$cond[, k], paste0("count_", rownames(table$cond))),
                            if (length(table$zi)) setNames(table$zi[, k], paste0("zero_", rownames(table$zi))))
  put(case, "llf", logLik(fit))
  put(case, "coef", labelled(1))
  put(case, "se", labelled(2))
  put(case, "dispersion", sigma(fit))
}
put_tmb("litters plain betabinomial", glmmTMB(cbind(R, N - R) ~ hb, litters, betabinomial))
put_tmb("credit inflated betabinomial",
        glmmTMB(cbind(active, 60 - active) ~ income + owner, credit, betabinomial, ~ owner))
spenders <- subset(credit, expenditure > 0)
put_tmb("credit hurdle gamma",
        glmmTMB(expenditure ~ income + owner, credit, ziGamma(link = "log"), ~ reports + income))
put_tmb("spenders plain normal", glmmTMB(I(expenditure / 100) ~ income + owner, spenders))
put_tmb("spenders log normal", glmmTMB(log(expenditure) ~ income + owner, spenders))

# VGAM models the log of a rate, and its errors come from the expected information.
strict <- VGAM::vglm.control(epsilon = 1e-13, maxit = 200)
fit <- VGAM::vglm(expenditure ~ income + owner, VGAM::exponential, spenders, control = strict)
put("spenders plain exponential", "llf", VGAM::logLik.vlm(fit))
put("spenders plain exponential", "coef", -VGAM::coefvlm(fit))
put("spenders plain exponential", "se", sqrt(diag(VGAM::vcovvlm(fit))))
# The square of a half-normal variate is gamma with shape 1/2 and mean sigma^2.
fit <- glmmTMB(I((expenditure / 100)^2) ~ income + owner, spenders, Gamma(link = "log"),
               start = list(betad = log(0.5)), map = list(betad = factor(NA)))
put_tmb("spenders squared half-normal", fit)

write.csv(out, "r_reference.csv", row.names = FALSE, quote = FALSE)
