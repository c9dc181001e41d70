# Writes r_emmeans.csv: marginal means and their contrasts. Run it in this folder.
# component = "response" needs a recent glmmTMB; README.rst has the versions that were used.
library(emmeans)
library(glmmTMB)
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
sal <- read.csv("salamanders.csv")
sal$spp <- factor(sal$spp, sort(unique(sal$spp), method = "radix"))
sal$mined <- factor(sal$mined)
ships <- read.csv("ships.csv", stringsAsFactors = TRUE)

rows <- list()
keep <- function(case, grid, ...) {
  table <- summary(grid, infer = TRUE, ...)
  ends <- table[attr(table, "clNames")]
  rows[[case]] <<- data.frame(
    case, estimate = table[[attr(table, "estName")]], se = table$SE,
    ci_lower = ends[[1]], ci_upper = ends[[2]], pvalue = table$p.value
  )
}

mixed <- glmmTMB(count ~ spp * mined + (1 | site), sal, family = nbinom2)
keep("mixed link", emmeans(mixed, ~spp))
keep("mixed back-transformed", emmeans(mixed, ~spp), type = "response")
keep("mixed pairs", pairs(emmeans(mixed, ~spp)))
keep("mixed ratios", pairs(emmeans(mixed, ~spp)), type = "response")
keep("mixed ratios by mined", pairs(emmeans(mixed, ~ spp | mined)), type = "response")
keep("mixed differences", pairs(emmeans(mixed, ~spp, regrid = "response")))
keep("mixed reference", contrast(emmeans(mixed, ~spp), "trt.vs.ctrl"), adjust = "holm")
totals <- colSums(simulate(mixed, 4000, seed = 1))
rows$totals <- data.frame(
  case = "mixed totals", estimate = mean(totals), se = sd(totals), ci_lower = NA, ci_upper = NA,
  pvalue = NA
)

plain <- glm(
  incidents ~ type + construction + operation + offset(log(service)), poisson, ships,
  control = list(epsilon = 1e-13)
)
means <- emmeans(plain, ~type)
keep("plain back-transformed", means, type = "response")
for (adjust in c("tukey", "holm", "bonferroni", "sidak", "scheffe", "fdr", "none")) {
  keep(paste("plain", adjust), pairs(means), adjust = adjust)
}
keep("plain with t", pairs(emmeans(plain, ~type, df = 25)))
weights <- list(first = c(1, -0.5, -0.5, 0, 0), second = c(0, 0, 0, 1, -1))
keep("plain matrix", contrast(means, weights), adjust = "holm")

sal$seen <- 1 * (sal$count > 0)
odds <- glm(seen ~ spp + mined + cover, binomial, sal, control = list(epsilon = 1e-13))
keep("odds ratios", pairs(emmeans(odds, ~spp)), type = "response")

inflated <- glmmTMB(
  count ~ spp + mined + cover + (1 | site), sal, family = poisson, ziformula = ~ mined + DOP
)
keep("inflated cond", emmeans(inflated, ~spp, component = "cond"), type = "response")
keep("inflated cond pairs", pairs(emmeans(inflated, ~spp, component = "cond")))
keep("inflated cmean", emmeans(inflated, ~spp, component = "cmean"))
keep("inflated response", emmeans(inflated, ~spp, component = "response"))
keep("inflated response pairs", pairs(emmeans(inflated, ~spp, component = "response")))
keep("inflated zi", emmeans(inflated, ~mined, component = "zi"), type = "response")

write.csv(do.call(rbind, rows), "r_emmeans.csv", row.names = FALSE, quote = FALSE)
