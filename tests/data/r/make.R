# Writes the files in this folder from invented numbers. Run it here, with phyloseq,
# SingleCellExperiment and bit64 installed.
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

# Parts that no table needs, each of which a reader has to get past.
library(SummarizedExperiment)
sequences <- Biostrings::DNAStringSet(c(otu1 = "ACGT", otu2 = "ACGA", otu3 = "TCGT"))
tree <- ape::read.tree(text = "((otu1:1,otu2:1):1,otu3:2);")
saveRDS(merge_phyloseq(study, sequences, tree), "sequences.rds")
model <- glm(counts[1, ] ~ c(1, 2, 3, 5), family = poisson)
compiled <- compiler::cmpfun(function(x) for (i in x) if (i) sum(x, i))
oddments <- list(as.raw(1:3), 1i, quote(a + b), expression(a), sum, `if`, baseenv(), .BaseNamespaceEnv,
                 asNamespace("stats"), new("externalptr"), data.table::data.table(a = 1), 1:1e9)
deep <- Reduce(function(inner, k) list(inner), 1:1500, NULL)
save(model, compiled, oddments, deep, study, file = "cluttered.RData")
save(compiled, oddments, study, file = "ascii.RData", ascii = TRUE, compress = TRUE)
writeBin(serialize(t(counts), NULL, xdr = FALSE), "native.rds")
saveRDS(list(notes = "text", data = list(counts = t(counts), samples = samples)), "list.rds")

assays <- list(logs = log1p(counts), counts = counts, sparse = Matrix::Matrix(2 * counts, sparse = TRUE))
annotation <- DataFrame(sequence = sequences, ranks[, 2:1], confidence = 1:3)
experiment <- SummarizedExperiment(assays, colData = samples, rowData = annotation)
saveRDS(experiment, "experiment.rds")
# TreeSummarizedExperiment extends this class, and only adds slots.
setClass("TreeSummarizedExperiment", contains = class(SingleCellExperiment::SingleCellExperiment()),
         representation(rowTree = "list", referenceSeq = "ANY"))
saveRDS(new("TreeSummarizedExperiment", as(experiment, "SingleCellExperiment"),
            rowTree = list(phylo = tree), referenceSeq = sequences), "tree_experiment.rds")

columns <- data.frame(row.names = colnames(counts))
columns$z <- scale(c(1, 2, 3, 6))
columns$axes <- cbind(a = 1:4, b = 5:8)
columns$reads <- bit64::as.integer64(c(3e9, 1000, NA, 0))
columns$cage <- as.character(c(1L, 100000L, NA, 2L))
columns$dose <- as.character(c(0.5, 1e5, NA, 0.1 + 0.2))
columns$sorted <- sort(c(4, 2, 3, 1))
columns$notes <- list(1, 2:3, "a", NULL)
saveRDS(columns, "columns.rds")

# Samples named 1 to 4, and ear tags that are the same numbers in another order.
numbered <- read.csv(text = "sample,arm\n1,a\n2,a\n3,b\n4,b", row.names = 1)
saveRDS(numbered, "numbered.rds")
numbered$ID <- c(3L, 1L, 4L, 2L)
saveRDS(numbered, "numbered_tagged.rds")
colnames(counts) <- 11:14
numbered$ID <- numbered$ID + 10L
rownames(numbered) <- colnames(counts)
saveRDS(phyloseq(otu_table(counts, TRUE), sample_data(numbered)), "tagged.rds")
saveRDS(data.frame(sample = paste0("s", 1:4), arm = "a")[c(4, 2), ], "subset.rds")

# metagenomeSeq's MRexperiment extends Biobase's eSet, whose slots these are.
setClass("AnnotatedDataFrame", representation(data = "data.frame"))
setClass("MRexperiment", representation(expSummary = "list", assayData = "environment",
                                        phenoData = "ANY", featureData = "ANY"))
colnames(counts) <- rownames(samples)
saveRDS(new("MRexperiment", assayData = list2env(list(counts = counts), parent = emptyenv()),
            phenoData = new("AnnotatedDataFrame", data = samples),
            featureData = new("AnnotatedDataFrame", data = data.frame(ranks))), "mrexperiment.rds")
saveRDS(list(run1 = t(counts)[1:2, ], run2 = t(counts)[3:4, ]), "runs.rds")
saveRDS(as.data.frame.table(counts, responseName = "n")[12:1, ], "long.rds")
