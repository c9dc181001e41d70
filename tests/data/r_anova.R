# Writes anova.csv, simulated counts, and r_anova.csv, car's tests of terms. Run it in this folder.
suppressMessages({library(car); library(glmmTMB); library(splines); library(sandwich)})
options(contrasts = c("contr.sum", "contr.poly"))
set.seed(1)
n <- 400
d <- data.frame(
  a = sample(letters[1:3], n, TRUE, 3:1), b = sample(LETTERS[1:4], n, TRUE, 4:7),
  c = sample(c("u", "v"), n, TRUE), x = round(runif(n, 0, 2), 3), id = rep(1:40, 10)
)
d$y <- rpois(n, exp(0.6 + 0.2 * (d$a == "b") + 0.3 * d$x * (d$b == "C") + 0.2 * sin(3 * d$x)))
d$z <- rnbinom(n, 2, mu = exp(1.5 + 0.3 * (d$a == "b"))) * rbinom(n, 1, plogis(1.5 - d$x / 2))
write.csv(d, "anova.csv", row.names = FALSE, quote = FALSE)

found <- NULL
add <- function(case, typ, test, table, prefix = "") {
  table <- table[rownames(table) != "(Intercept)", ]
  statistic <- table[[grep("^(LR )?Chisq", names(table))]]
  term <- paste0(prefix, rownames(table))
  found <<- rbind(found, data.frame(case, typ, test, term, statistic, df = table$Df))
}
poisson_fit <- function(formula, data) glm(formula, poisson, data, epsilon = 1e-9)
empty <- subset(d, !(a == "c" & b == "B"))
separated <- transform(d, y = y * !(a == "c" & b == "B"))
fits <- list(
  three_way = poisson_fit(y ~ a * b * c, d), slopes = poisson_fit(y ~ a * x + b * x + a:b, d),
  nested = poisson_fit(y ~ a / b + x, d), spline = poisson_fit(y ~ a * bs(x, df = 4), d),
  no_intercept = poisson_fit(y ~ 0 + a * x, d), empty = poisson_fit(y ~ a * b + x, empty),
  separated = glm(y ~ a * b + x, poisson, separated)
)
for (case in names(fits)) for (typ in 2:3) for (test in c("LR", "Wald")) {
  # With aliased coefficients, car's type 3 Wald tests depend on which ones were dropped.
  if (case == "empty" && typ == 3 && test == "Wald") next
  fit <- fits[[case]]
  table <- Anova(
    fit, type = typ, test.statistic = test, singular.ok = TRUE, vcov. = vcov(fit, complete = FALSE)
  )
  add(case, typ, tolower(test), table)
}
for (typ in 2:3) {
  fit <- fits$slopes
  covariance <- vcovCL(fit, d$id, type = "HC1")
  add("cluster", typ, "wald", Anova(fit, type = typ, test.statistic = "Wald", vcov. = covariance))
}

# glmmTMB has no likelihood ratios in Anova, so those are differences of its fits.
ratio <- function(case, term, wide, narrow) {
  gap <- logLik(wide) - logLik(narrow)
  df <- attr(logLik(wide), "df") - attr(logLik(narrow), "df")
  found <<- rbind(found, data.frame(case, typ = 2, test = "lr", term, statistic = 2 * c(gap), df))
}
nb <- function(formula) glmmTMB(formula, Salamanders, family = nbinom2)
fit <- nb(count ~ spp * mined + (1 | site))
for (typ in 2:3) add("salamanders", typ, "wald", Anova(fit, type = typ))
additive <- nb(count ~ spp + mined + (1 | site))
ratio("salamanders", "spp", additive, nb(count ~ mined + (1 | site)))
ratio("salamanders", "mined", additive, nb(count ~ spp + (1 | site)))
ratio("salamanders", "spp:mined", fit, additive)

zinb <- function(main = z ~ a + x, zero = ~ c + x, dispersion = ~ c) {
  glmmTMB(main, d, family = nbinom2, ziformula = zero, dispformula = dispersion)
}
fit <- zinb()
ratio("parts", "inflate_c", fit, zinb(zero = ~x))
ratio("parts", "inflate_x", fit, zinb(zero = ~c))
ratio("parts", "a", fit, zinb(z ~ x))
ratio("parts", "x", fit, zinb(z ~ a))
ratio("parts", "disp_c", fit, zinb(dispersion = ~1))
write.csv(found, "r_anova.csv", row.names = FALSE)
