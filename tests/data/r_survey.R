# Reference values for surveys and zero-part offsets. Run it in this folder.
suppressMessages({library(survey); library(pscl)})
d <- read.csv("../../aziad_sm/datasets/nmes.csv")
row <- seq_len(nrow(d)) - 1
d$stratum <- row %% 11
d$psu <- (row %/% 11) %% (3 + d$stratum)
d$w <- 100 * (1 + row %% 7) * (1 + d$chronic)
d$school[row %% 50 == 3] <- NA
designs <- list(
  weights = svydesign(~1, weights = ~w, data = d),
  strata = svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  both = svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
)
designs$domain <- subset(designs$both, hospital > 1)
out <- NULL
keep <- function(model, fit, errors) {
  out <<- rbind(out, data.frame(model, term = names(coef(fit)), coef = coef(fit), se = errors))
}
tight <- glm.control(1e-14, 100)
for (name in names(designs)) {
  counts <- svyglm(visits ~ chronic + school, designs[[name]], family = quasipoisson, control = tight)
  zeros <- svyglm(I(visits == 0) ~ chronic + school, designs[[name]], family = quasibinomial, control = tight)
  keep(paste("poisson", name), counts, SE(counts))
  keep(paste("zero", name), zeros, SE(zeros))
}

data("ShipAccidents", package = "AER")
ships <- subset(ShipAccidents, service > 0)
write.csv(ships, "ships.csv", row.names = FALSE)
fit <- hurdle(incidents ~ type + construction + operation + offset(log(service)) | offset(log(service)),
              ships, control = hurdle.control(reltol = 1e-14))
keep("ships", fit, sqrt(diag(vcov(fit))))
d <- read.csv("../../aziad_sm/datasets/nmes.csv")
fit <- zeroinfl(visits ~ chronic | school + offset(-log(age)), d, dist = "negbin",
                control = zeroinfl.control(reltol = 1e-14))
keep("inflated", fit, sqrt(diag(vcov(fit))))

# Strata of one group, and joint tests. The statistic of regTermTest is W / q, before adjustment.
d$stratum <- row %% 11
d$psu <- ifelse(d$stratum < 2, 0, (row %/% 11) %% (3 + d$stratum))
d$w <- 100 * (1 + row %% 7) * (1 + d$chronic)
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
for (rule in c("remove", "certainty", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  for (domain in c(FALSE, TRUE)) {
    rows <- if (domain) subset(design, hospital > 1 & stratum != 1 & stratum != 5) else design
    fit <- svyglm(visits ~ chronic + school, rows, family = quasipoisson, control = tight)
    keep(paste0(rule, if (domain) " domain"), fit, SE(fit))
  }
}
joint <- regTermTest(fit, ~ chronic + school)
out <- rbind(out, data.frame(model = "joint", term = c("F", "df"), coef = c(joint$Ftest, degf(rows)), se = NA))
write.csv(out, "r_survey.csv", row.names = FALSE)
