# Writes r_smooths.csv: mgcv's predictors, with their errors, at some rows. Run it in this folder.
suppressMessages({ library(mgcv); library(MASS) })
data(NMES1988, package = "AER")
write.csv(mcycle, "mcycle.csv", row.names = FALSE)
write.csv(quakes, "quakes.csv", row.names = FALSE)
mroz <- read.csv("mroz.csv")
credit <- transform(read.csv("credit_card.csv"), share = expenditure * 12 / (1e4 * income))
streams <- read.csv("salamanders.csv", stringsAsFactors = TRUE)
cycle <- transform(quakes, turn = (long * 7) %% 24)
fits <- list(
  Poisson = gam(stations ~ s(mag) + s(depth), poisson, quakes, method = "REML"),
  nb = gam(visits ~ s(age) + s(income) + s(chronic, k = 9) + health, nb(), NMES1988, method = "REML"),
  Gamma = gam(hours ~ s(exper) + s(age), Gamma("log"), subset(mroz, hours > 0), method = "REML"),
  betar = gam(share ~ s(age) + s(income), betar(), subset(credit, share > 0.001), method = "REML"),
  tw = gam(hours ~ s(exper) + s(age) + s(nwifeinc), tw(), mroz, method = "REML"),
  normal = gam(accel ~ s(times, k = 20), data = mcycle, method = "REML"),
  cubic = gam(accel ~ s(times, k = 15, bs = "cr"), data = mcycle, method = "REML"),
  surface = gam(depth ~ s(long, lat), Gamma("log"), quakes, method = "REML"),
  cycle = gam(depth ~ s(turn, bs = "cc"), Gamma("log"), cycle, method = "REML",
              knots = list(turn = c(0, 24))),
  levels = gam(visits ~ gender + s(age, by = gender), nb(), NMES1988, method = "REML"),
  coefficient = gam(stations ~ s(depth) + s(depth, by = mag), nb(), quakes, method = "REML"),
  effects = gam(count ~ spp + s(cover) + s(site, bs = "re"), nb(), streams, method = "REML")
)
rows <- lapply(names(fits), function(model) {
  found <- predict(fits[[model]], se.fit = TRUE)
  # gam scales its errors by Pearson's statistic, and we by the likelihood's estimate.
  if (!is.null(fits[[model]]$reml.scale)) {
    found$se.fit <- found$se.fit * sqrt(fits[[model]]$reml.scale / fits[[model]]$sig2)
  }
  row <- unique(round(seq(1, length(found$fit), length.out = 40)))
  table <- summary(fits[[model]])$s.table
  data.frame(model, row = row - 1, linear = signif(found$fit[row], 6), se = signif(found$se.fit[row], 4),
             edf = round(sum(table[rownames(table) != "s(site)", "edf"]), 2))
})
write.csv(do.call(rbind, rows), "r_smooths.csv", row.names = FALSE, quote = FALSE)
