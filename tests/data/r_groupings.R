# Writes r_groupings.csv, and the tables grouseticks.csv, owls.csv and crossed.csv.
# Run from this folder: Rscript r_groupings.R
suppressMessages(library(glmmTMB))
keep <- function(rows, name) {
  write.csv(rows, name, row.names = FALSE, quote = FALSE)
  read.csv(name)
}
data("grouseticks", package = "lme4")
ticks <- keep(grouseticks[c("TICKS", "YEAR", "HEIGHT", "LOCATION", "BROOD", "INDEX")], "grouseticks.csv")
ticks <- transform(ticks, YEAR = factor(YEAR), cHEIGHT = HEIGHT - mean(HEIGHT))
owls <- keep(Owls[c("SiblingNegotiation", "FoodTreatment", "ArrivalTime", "SexParent", "BroodSize", "Nest")], "owls.csv")
owls <- transform(owls, logBroodSize = log(BroodSize), row = seq_along(Nest))

# Subjects in schools answer items, with a fifth of the answers missing.
set.seed(1)
d <- expand.grid(item = 1:24, subject = 1:40)
d <- d[runif(nrow(d)) > 0.2, ]
n <- nrow(d)
d$school <- (d$subject - 1) %/% 4 + 1
d$f <- sample(c("a", "b", "c", "d"), n, TRUE)
d$x <- round(rnorm(n), 2)
by <- function(group, sd) rnorm(max(group), 0, sd)[group]
linear <- 0.3 * d$x + by(d$school, 0.5) + by(d$subject, 0.5) + by(d$item, 0.4) + by(d$subject, 0.25) * d$x
zero <- runif(n) < plogis(-1 + 0.5 * d$x + by(d$item, 1) + by(d$item, 0.8) * d$x)
d$count <- rnbinom(n, size = 4, mu = exp(1.8 + linear)) * !zero
d$amount <- signif(rgamma(n, 3, 3 / exp(linear)), 4) * !zero
d$share <- pmin(signif(rbeta(n, 12 * plogis(linear), 12 * plogis(-linear)), 4), 0.9999) * !zero
d$successes <- rbinom(n, 12, rbeta(n, 12 * plogis(linear), 12 * plogis(-linear)))
levels <- by(4 * d$subject - 4 + as.integer(factor(d$f)), 0.6)
d$score <- round(linear + levels + rnorm(n, 0, 0.5), 2)
d$visits <- rpois(n, exp(1.5 + linear + levels))
crossed <- keep(d, "crossed.csv")

# The standard deviations and correlations of each term in turn, the main part's first.
scales <- function(fit, theta) {
  all <- fit$obj$env$last.par.best
  all[-fit$obj$env$random] <- theta
  found <- fit$obj$report(all)
  of_term <- function(sd, corr) c(sd, if (length(corr) > 1) corr[upper.tri(corr)])
  unlist(Map(of_term, c(found$sd, found$sdzi), c(found$corr, found$corrzi)))
}
scale_names <- function(fit) {
  unlist(lapply(c("cond", "zi"), function(part) {
    terms <- VarCorr(fit)[[part]]
    Map(function(term, group) {
      # R writes the inner grouping first, and numbers a grouping's further brackets.
      group <- paste(rev(strsplit(gsub("[()]|\\.[0-9]$", "", group), ":")[[1]]), collapse = ":")
      own <- paste0(if (part == "zi") "zi_", rownames(term))
      pairs <- outer(own, own, paste, sep = "_")[upper.tri(term)]
      correlated <- term[upper.tri(term)] != 0
      c(sprintf("sd_%s_%s", group, own), sprintf("corr_%s_%s", group, pairs[correlated]))
    }, terms, names(terms))
  }))
}
out <- NULL
tmb <- function(case, formula, rows, family, zero = ~0, dispersion = ~1) {
  fit <- glmmTMB(formula, rows, family, zero, dispersion)
  stopifnot(fit$sdr$pdHess)
  theta <- fit$fit$par
  parts <- lapply(fixef(fit)[c("cond", "zi")], names)
  named <- c(parts$cond, sprintf("zi_%s", parts$zi))
  public <- function(x) c(x[seq_along(named)], scales(fit, x))
  slopes <- sapply(seq_along(theta), function(i) {
    step <- 1e-5 * (seq_along(theta) == i)
    (public(theta + step) - public(theta - step)) / 2e-5
  })
  # glmmTMB differences its gradient in steps of 1e-3. Beside the owls' ArrivalTime, which is about
  # 25, that is long enough to put its errors off by 2%.
  information <- optimHess(theta, fit$obj$fn, fit$obj$gr, control = list(ndeps = 1e-5 + 0 * theta))
  out <<- rbind(out, data.frame(
    case, llf = signif(as.numeric(logLik(fit)), 11), name = c(named, unname(scale_names(fit))),
    estimate = signif(unname(public(theta)), 7),
    se = signif(unname(sqrt(diag(slopes %*% solve(information) %*% t(slopes)))), 6)
  ))
}
tmb("grouseticks", TICKS ~ YEAR + cHEIGHT + (1 | LOCATION/BROOD/INDEX), ticks, poisson)
tmb("owls", SiblingNegotiation ~ (FoodTreatment + ArrivalTime) * SexParent + logBroodSize + (1 | Nest) + (1 | row),
    owls, poisson, ~1)
tmb("crossed", count ~ x + (1 | subject) + (1 | item), crossed, nbinom2, ~x)
tmb("zero part on another grouping", count ~ x + (1 + x | subject), crossed, nbinom1, ~ x + (1 | item))
tmb("slope in the zero part", count ~ x + (1 | school/subject), crossed, truncated_poisson, ~ x + (1 + x | item))
tmb("gamma", amount ~ x + (1 + x || subject) + (1 | item), crossed, ziGamma("log"), ~ x + (1 | item), ~x)
tmb("beta", share ~ x + (1 | school/subject) + (1 | item), crossed, beta_family, ~x)
tmb("beta-binomial", cbind(successes, 12 - successes) ~ x + (1 + x | subject) + (1 | item), crossed, betabinomial)
tmb("factor slopes", visits ~ x + (0 + f | subject), crossed, poisson)
tmb("factor slopes and items", score ~ x + f + (1 + f | subject) + (1 | item), crossed, gaussian)
write.csv(out, "r_groupings.csv", row.names = FALSE)
