# Writes the files in this folder from invented numbers. Run it here, with phyloseq installed.
library(phyloseq)
counts <- matrix(c(5L, 0L, 12L, 7L, 3L, 9L, 0L, 4L, 1L, 8L, 2L, 6L), 3,
                 dimnames = list(c("otu1", "otu2", "otu3"), c("s1", "s2", "s3", "004")))
samples <- data.frame(
  arm = factor(c("placebo", "drug", NA, "drug"), c("placebo", "drug")),
  age = c(30.5, NA, 41, 7), visits = c(1L, 2L, NA, 4L), smoker = c(TRUE, FALSE, TRUE, FALSE),
  site = c("caf\u00e9", "b", "b", NA), day = as.Date("2020-01-01") + 0:3,
  row.names = colnames(counts))
ranks <- matrix(c("Rikenellaceae", "Rikenellaceae", "S24-7", "Alistipes", "Alistipes", NA), 3,
                dimnames = list(rownames(counts), c("Family", "Genus")))
study <- phyloseq(otu_table(counts, TRUE), sample_data(samples), tax_table(ranks))
saveRDS(study, "phyloseq.rds")
saveRDS(phyloseq(otu_table(t(counts), FALSE), sample_data(samples)), "by_sample.rds", compress = "xz")
saveRDS(t(counts), "matrix.rds", compress = FALSE)
saveRDS(data.frame(sample = colnames(counts), t(counts), row.names = NULL), "tibble.rds")
saveRDS(samples, "samples.rds", version = 2)
saveRDS(ranks, "ranks.rds")
helper <- function(x) x + 1
save(study, helper, samples, file = "workspace.RData")
save(counts, samples, file = "tables.RData")
