"""How the search for the best null fit changes the type 1 error, in the smallest setting."""

from replicates import failed, null_taxon, rate, run, save

from emu_stats import EmuModel, simulate_study

SOLVERS = {"best null fit": "newton", "local null fit": "augmented_lagrangian"}


def replicate(rng, distribution, J, n, effect):
    counts, samples, _ = simulate_study(n, J, effect=effect, distribution=distribution, rng=rng)
    results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
    return {
        name: results.score_test("group", [null_taxon(counts)], solver=solver)
        .table["pvalue"]
        .item()
        for name, solver in SOLVERS.items()
    }


if __name__ == "__main__":
    found = run(replicate, 2000, distribution="zinb", J=10, n=10, effect=0)
    rates = {name: rate(found[name] <= 0.05) for name in SOLVERS}
    save("local_optimum", [{**rates, "failed": failed(found)}])
