"""The permutation test on real tables, where unequal depths come on top of another difficulty."""

from null_studies import HARDER, draw, score
from replicates import run, save

from emu_stats import EmuModel


def replicate(rng, number, scenario, signal):
    plan = HARDER[scenario]
    study = draw(plan, number, signal, rng)
    model = EmuModel.from_formula(
        plan.formula, study.samples, counts=study.counts, groups=plan.unit
    )
    results, term = model.fit(), "x:arm" if "arm" in plan.formula else "x"
    return score(study, results.permutation_test(term, strata=plan.strata, n_jobs=1).pvalues)


def table():
    for scenario in HARDER:
        null, signal = (
            run(replicate, 80, True, scenario=scenario, signal=s).astype(float).mean()
            for s in (False, True)
        )
        yield {
            "scenario": scenario,
            "any false": f"{null['any']:.2f}",
            "p < 0.05": f"{null['p05']:.3f}",
            "FDR": f"{signal['fdr']:.2f}",
            "power": f"{signal['power']:.2f}",
        }


if __name__ == "__main__":
    save("uneven_depths", table())
