"""Type 1 error with treatment given to whole clusters of five samples."""

from itertools import product

from replicates import DISTRIBUTIONS, failed, null_taxon, pvalues, rate, rejections, run, save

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
        row = {"counts": DISTRIBUTIONS[distribution], "clusters": clusters, **rejections(found)}
        if "score" in row:
            row["score, clusters ignored"] = rate(found["ignoring score"] <= 0.05)
        yield row | {"failed": failed(found)}


if __name__ == "__main__":
    save("clusters", table(), ["counts", "clusters"])
