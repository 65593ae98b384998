"""The paper's tables of type 1 error and power. Numbers on the command line select J."""

import sys
from itertools import product

from replicates import DISTRIBUTIONS, failed, null_taxon, pvalues, rejections, run, save

from emu_stats import EmuModel, simulate_study

# From the preprint of Clausen, Teichman and Willis, by effect. In order: Poisson, then
# ZINB; within each J = 10, 50, 250; within each n = 10, 50, 250.
PAPER_SCORE = {
    0: ".050 .050 .062 .036 .038 .050 .044 .050 .046 .032 .026 .028 .008 .038 .048 .034 .066 .042",
    1: ".916 1 1 .760 1 1 .634 .998 1 .026 .150 .802 .046 .214 .882 .048 .196 .870",
    5: ".922 1 1 .988 1 1 .922 1 1 .114 .978 1 .278 .988 1 .248 .918 1",
}
PAPER_WALD = {
    0: ".096 .046 .056 .146 .050 .056 .160 .068 .048 .242 .058 .030 .268 .100 .064 .316 .112 .058",
    1: ".990 1 1 .998 1 1 .988 1 1 .304 .282 .818 .330 .408 .912 .394 .432 .902",
    5: "1 1 1 1 1 1 1 1 1 .926 1 1 .938 1 1 .964 1 1",
}


def replicate(rng, distribution, J, n, effect):
    counts, samples, _ = simulate_study(n, J, effect=effect, distribution=distribution, rng=rng)
    results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
    return pvalues(results, "group", null_taxon(counts))


def table(effect, replicates):
    settings = product(DISTRIBUTIONS, (10, 50, 250), (10, 50, 250))
    published = zip(PAPER_SCORE[effect].split(), PAPER_WALD[effect].split(), strict=True)
    for (distribution, J, n), (score, wald) in zip(settings, published, strict=True):
        if any(map(str.isdigit, sys.argv)) and str(J) not in sys.argv:
            continue
        found = run(replicate, replicates, distribution=distribution, J=J, n=n, effect=effect)
        yield {
            "counts": DISTRIBUTIONS[distribution],
            "J": J,
            "n": n,
            **rejections(found),
            "published score": f"{float(score):.3f}",
            "published Wald": f"{float(wald):.3f}",
            "failed": failed(found),
        }


if __name__ == "__main__":
    for name, effect, replicates in (
        ("type1", 0, 500),
        ("power_small", 1, 200),
        ("power_large", 5, 200),
    ):
        save(name, table(effect, replicates), ["counts", "J", "n"])
