# ZicoSeq's q-values for one table, after the seconds that it took. Called by composition.py.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(GUniFrac))
rows <- read.csv(arguments[1])
counts <- t(as.matrix(rows[-1]))
colnames(counts) <- rownames(rows)
set.seed(1)
seconds <- system.time(capture.output(found <- ZicoSeq(
  data.frame(g = factor(rows$g), row.names = rownames(rows)), counts, "g",
  feature.dat.type = "count", prev.filter = 0, verbose = FALSE
)))[["elapsed"]]
qvalues <- found$p.adj.fdr[rownames(counts)]
cat(seconds, ifelse(is.na(qvalues), 1, qvalues), "\n")
