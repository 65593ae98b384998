"""Switch off each guard and fast path in turn, and check that a test then fails.

    python tests/benchmarks/mutate.py [WORDS]

Each fault is made in a copy of the project. Words select faults by their names.
"""

# ruff: noqa: E501
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from os import cpu_count
from pathlib import Path

ROOT = Path(__file__).parents[2]
GUARDS, DEFAULTS = "tests/shift/test_guards.py -k ", "tests/test_defaults.py -k "
SHIFT, POOLING = "tests/shift/test_shift.py -k ", "tests/shift/test_pooling.py -k "
ANSWERS, RESIDUALS = "tests/shift/test_answers.py -k ", "tests/shift/test_residuals.py"
MEANS, REGRESSION = "tests/means/test_permutation.py -k ", "tests/means/test_regression.py"
JACKKNIFE, INTERVALS = "tests/glm/test_jackknife.py -k ", "tests/permutation/test_ends.py"
# The file, the text, what replaces it, and the tests that must notice.
FAULTS = {
    "thinning": ("shift/prepare", "elif removed > 0:", "elif False:", GUARDS + "thinned"),
    "skewed labels": ("permutation/depth_caps", "/ max(1, skewness)", "", GUARDS + "thinned"),
    "depth caps": ("permutation/depth_caps", "depths - excess - in_context", "depths - in_context", GUARDS + "higher_cap"),
    "depth caps in context": ("permutation/depth_caps", "excess - in_context", "excess", GUARDS + "higher_cap"),
    "uneven slopes": ("permutation/depth_caps", "PLAINLY_UNEVEN = 0.01", "PLAINLY_UNEVEN = 0", GUARDS + "higher_cap"),
    "counting noise": ("shift/floors", "self.missing, self.counting)", "self.missing, 0)", GUARDS + "far_null"),
    "smoothing": ("shift/floors", "smoothed / SMOOTHED_SHARE", "0 * smoothed", GUARDS + "far_null"),
    "least p-value": ("permutation/pvalues", "np.where(spreads > 0, normal, 0)", "(0 * normal)", GUARDS + "small_deep"),
    "emptied taxon": ("shift/floors", "np.where(empty, 0, observed), np.where(empty, 1, least_spreads)", "observed, least_spreads", GUARDS + "no_read_left"),
    "matched sets": ("shift/floors", "variances + self.missing,", "variances,", GUARDS + "matched"),
    "matched sets of means": ("means/statistic", "variance += missing_variance", "missing_variance", GUARDS + "matched"),
    "bandwidth": ("shift/floors", "= 0.3, 0.002", "= 0, 0.002", SHIFT + "enumeration"),
    "bandwidth of means": ("means/statistic", "MEANS_BANDWIDTH = 0.3", "MEANS_BANDWIDTH = 1e-3", MEANS + "enumeration"),
    "trimming": ("shift/reference", "beyond=2.5", "beyond=1e9", GUARDS + "small_reference_loses"),
    "fading of the trimming": ("shift/reference", "AGREEMENT = (0.35, 0.55)", "AGREEMENT = (-2, -1)", "tests/shift/test_reference.py -k fades"),
    "detection limits": ("study/limits", "FEWEST_CLIFFS = 0.15, 8", "FEWEST_CLIFFS = 2, 8", ANSWERS + "limits"),
    "close trimming": ("shift/statistic", "beyond=2.0", "beyond=1e9", GUARDS + "one_way"),
    "few reference taxa": ("shift/reference", "FEWEST_UNTRIMMED = 6", "FEWEST_UNTRIMMED = 0", GUARDS + "two_categories"),
    "noisy reference": ("shift/statistic", "STEADY_REFERENCE = 40", "STEADY_REFERENCE = 0", GUARDS + "small_references"),
    "denoiser": ("shift/prepare", "least_count=least_kept(Y[:, study.lowest])", "least_count=1", GUARDS + "denoiser"),
    "denoiser of means": ("means/statistic", "if self._least > 1:", "if False:", GUARDS + "denoiser"),
    "shortfall": ("means/statistic", "factor * score", "score", GUARDS + "underdispersed"),
    "lost skewness": ("means/statistic", "usual_permutations(comparison)", "[]", GUARDS + "small_deep"),
    "blooms": ("means/statistic", "(blooms.plain * blooms.changes)", "(0 * blooms.changes)", GUARDS + "blooms"),
    "plain effects": ("means/statistic", "PLAIN_EFFECT = 3.0", "PLAIN_EFFECT = 1e9", MEANS + "one_sided"),
    "reweighting": ("means/null_means", "REWEIGHTINGS = 2", "REWEIGHTINGS = 1", MEANS + "plain_loop"),
    "allowed effects": ("shift/residuals", "if self._offsets is None:", "if True:", "tests/shift/test_allowed_effects.py -k everywhere"),
    "reads": ("study/scale", "if sizes is None:", "if True:", SHIFT + "rescaled"),
    "effective depths": ("shift/prepare", "PASSES = 3", "PASSES = 0", POOLING + "plain_loop"),
    "series": ("shift/residuals", "g += times * term", "pass", RESIDUALS),
    "ridge": ("shift/statistic", "RIDGE = 0.3", "RIDGE = 1e-12", POOLING + "plain_loop"),
    "own sandwich": ("shift/statistic", "= 70, 0.5", "= 1e9, 0.5", POOLING + "plain_loop"),
    "Welch": ("shift/statistic", "LEAST_DF = 0.01", "LEAST_DF = 9", POOLING + "noisy_group"),
    "margins of the pool": ("permutation/pool", "= 0.08, 1.15", "= 0.08, 1", POOLING + "enumeration"),
    "deviations of the pool": ("permutation/pool", "= 0.08, 1.15", "= 0, 1.15", POOLING + "enumeration"),
    "observed split in the pool": ("permutation/pool", "& (apart > 1e-8)", "", POOLING + "enumeration"),
    "ends and p-values": ("permutation/intervals", "wrong = rejected &", "wrong = False &", GUARDS + "an_end_agrees"),
    "rejected null in a gap": ("permutation/intervals", "np.tile(rejected[taxa], 2)", "np.nan", GUARDS + "gap"),
    "doubtful rejection": ("permutation/intervals", "DOUBTFUL = 0.3", "DOUBTFUL = 0", INTERVALS),
    "steep steps of null means": ("means/null_means", "MAX_RISE = 3.0", "MAX_RISE = 1e300", REGRESSION),
    "least null mean": ("means/null_means", "if not W.min() >= LEAST_MEAN:", "if False:", REGRESSION),
    "rare taxa in the community": ("shift/community", "allowed is None:", "allowed is not 0:", "tests/shift/test_community.py -k common_taxa"),
    "ties in the community": ("shift/community", "TIED_RATIO = 1e-3", "TIED_RATIO = 0", GUARDS + "copies"),
    "no variation in the community": ("shift/community", "NO_VARIATION = 1e-20", "NO_VARIATION = 1e-100", GUARDS + "copies"),
    "covariance of a joint test": ("glm/sandwich", "covariance + raised @ raised.mT * outer", "covariance", GUARDS + "joint"),
    "refits of the jackknife": ("glm/jackknife", "REFIT_BEYOND = 0.3", "REFIT_BEYOND = 1e9", JACKKNIFE + "whole_refits"),
    "Poisson floor of the jackknife": ("glm/jackknife", "moves, moves), poisson)", "moves, moves), 0 * poisson)", JACKKNIFE + "poisson"),
    "bias of the reference": ("glm/jackknife", "bias) / 4\n", "bias) * 0\n", JACKKNIFE + "penalty_has_moved"),
    "units that show a taxon": ("glm/jackknife", "2 + seen), 1", "99 + seen), 1", JACKKNIFE + "plain_loop"),
    "units that hold a taxon": ("glm/jackknife", "1 + 2 * holders", "99 + holders", JACKKNIFE + "plain_loop"),
    "guard of the score test": ("score/test", "np.maximum(paper, floors / GUARD_FACTOR)", "paper", DEFAULTS + "stops_false"),
    "floor under a biased reference": ("means/test", "if estimand.reference_bias.any() else", "if False else", DEFAULTS + "rare_taxa_have_moved"),
    "noisier group": ("score/test", "NOISE_TAXA = 2, 3, 50", "NOISE_TAXA = 1e9, 3, 50", DEFAULTS + "noisier"),
    "answer in shares": ("analysis/running", "if not overturned:", "if True:", ANSWERS + "no_taxon_is_typical"),
    "majority of a bloom": ("shift/shares", "follows.mean() <= 0.5", "True", ANSWERS + "under_a_bloom"),
    "level limits of the fit": ("glm/fit", "None if levelled is Y else levelled", "None", ANSWERS + "limits"),
    "chance gap in depth": ("study/limits", "if not _depth_differs(", "if False and _depth_differs(", "tests/test_reference.py -k alters"),
    "dense restarts": ("glm/irls", "((), (1.0, 0.1, 1e-2, 1e-3, 1e-4))", "()", "tests/test_stress.py -k rounding_hides"),
    "trace of a separated taxon": ("glm/irls", "TRACE = 1e-6", "TRACE = 0", GUARDS + "trace"),
    "nearest null fit": ("score/null_newton", "EXACT = Pace(0, 1 / 512)", "EXACT = Pace(1, 1)", "tests/score/test_null_fits.py -k dense_path"),
}  # fmt: skip


@cache
def status(tests, folder):
    command = [sys.executable, "-m", "pytest", "-x", "-n0", "-m", "", *tests.split()]
    return subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode


@contextmanager
def faulty_copy(name):
    """Give a folder that holds the package with this fault, and its tests."""
    module, old, new, _ = FAULTS[name]
    with tempfile.TemporaryDirectory() as folder:
        for part in ("emu_stats", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "emu_stats", f"{module}.py")
        if old not in (source := path.read_text()):
            sys.exit(f"The code of the fault {name!r} has changed.")
        path.write_text(source.replace(old, new, 1))
        yield folder


def survives(name):
    tests = FAULTS[name][-1]
    if status(tests, ROOT):
        sys.exit(f"The tests of the fault {name!r} fail without it.")
    with faulty_copy(name) as folder:
        # Any status but 1, a failed test, means that nothing noticed.
        alive = status(tests, folder) != 1
    print(f"{'SURVIVED' if alive else 'caught'}: {name}", flush=True)
    return alive


if __name__ == "__main__":
    chosen = [name for name in FAULTS if not sys.argv[1:] or any(k in name for k in sys.argv[1:])]
    with ThreadPoolExecutor(cpu_count()) as pool:
        sys.exit(sum(pool.map(survives, chosen)))
