"""Error rates and power where each taxon has a detection limit, and one group is the shallower."""

from experiments import percent
from methods import METHODS
from null_studies import Plan, draw, fit, score
from replicates import run, save

PEOPLE = {"sizes": (30, 30), "tables": ("wirbel", "infants"), "limit": 30}
ALIKE = {"tables": ("soil", "daily"), "among": ("amendment == 0 and visit > 0", "subject == 19")}
PLANS = {
    "cut, half as deep": Plan(**PEOPLE, depth=0.5),
    "cut, a quarter as deep": Plan(**PEOPLE, depth=0.25),
    "cut replicates": Plan((8, 8), **ALIKE, limit=30, depth=0.4),
    "low limits": Plan(**PEOPLE | {"limit": 6}, depth=0.3),
}
STUDIES, TESTS = 80, ("shift", "jackknife", "score")


def replicate(rng, number, design, signal):
    study = draw(PLANS[design], number, signal, rng)
    results = fit(study)
    scores = {test: score(study, METHODS[test](study, results)) for test in TESTS}
    return {(test, key): value for test in TESTS for key, value in scores[test].items()}


def row(design):
    null, signal = (
        run(replicate, STUDIES, True, design=design, signal=k).astype(float).mean().to_dict()
        for k in (False, True)
    )
    cells = {"design": design}
    for test in TESTS:
        rates = percent(null[test, "any"], True), percent(signal[test, "fdr"], True)
        cells[test] = " / ".join([*rates, percent(signal[test, "power"])])
    return cells


if __name__ == "__main__":
    save("limits", map(row, PLANS))
