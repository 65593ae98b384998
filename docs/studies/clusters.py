"""Type 1 error with treatment given to whole clusters of five samples."""

from itertools import product

from replicates import DISTRIBUTIONS, failed, null_taxon, pvalues, rate, run, save

from emu_stats import EmuModel, simulate_study


def replicate(rng, distribution, clusters):
    counts, samples, _ = simulate_study(
        5 * clusters, 50, distribution=distribution, clusters=clusters, cluster_sd=0.5, rng=rng
    )
    found = {}
    for prefix, groups in (("", "cluster"), ("ignoring ", None)):
        results = EmuModel.from_formula("~ group", samples, counts=counts, groups=groups).fit()
        found |= {prefix + k: p for k, p in pvalues(results, "group", null_taxon(counts)).items()}
    return found


def table():
    for distribution, clusters in product(DISTRIBUTIONS, (4, 6, 12, 30)):
        found = run(replicate, 400, distribution=distribution, clusters=clusters)
        yield {
            "counts": DISTRIBUTIONS[distribution],
            "clusters": clusters,
            "shift": rate(found["shift"] <= 0.05),
            "permutation": rate(found["permutation"] <= 0.05),
            "score": rate(found["score"] <= 0.05),
            "Wald": rate(found["wald"] <= 0.05),
            "score, clusters ignored": rate(found["ignoring score"] <= 0.05),
            "failed": failed(found),
        }


if __name__ == "__main__":
    save("clusters", table())
