"""What statsmodels' results offer and these do not, each with its reason or its replacement."""

_TESTS = (
    "Each taxon has its own test: use permutation_test, score_test or wald_test, which take "
    "contrasts and joint hypotheses."
)
_NO_LIKELIHOOD = (
    "The likelihood is only a working one, since real counts are far more dispersed, so it cannot "
    "compare models. Test the added terms jointly, with permutation_test or score_test, or set "
    "fits side by side with compare_fits."
)
_ADVICE = {
    **dict.fromkeys(("t_test", "f_test", "fvalue", "f_pvalue", "compare_f_test"), _TESTS),
    "t_test_pairwise": "Use permutation_test_pairwise, score_test_pairwise or wald_test_pairwise.",
    **dict.fromkeys(
        ("aic", "bic", "bic_llf", "info_criteria", "deviance", "null_deviance", "llnull", "llr",
         "llr_pvalue", "compare_lr_test", "compare_lm_test", "rsquared", "rsquared_adj",
         "prsquared", "pseudo_rsquared", "pearson_chi2"),
        _NO_LIKELIHOOD,
    ),
    **dict.fromkeys(
        ("resid_deviance", "resid_anscombe", "resid_working", "resid_response"),
        "Use resid, the counts less their fitted values, or resid_pearson.",
    ),
    **dict.fromkeys(("get_prediction", "get_margeff"), "Use predict, or a test with at=."),
    "get_robustcov_results": "Errors are robust already; for clusters, give the model groups=.",
    "outlier_test": "Use get_influence().dfbetas(hypothesis).",
    "scale": "No dispersion is estimated; the sandwich covariance allows for any.",
    "summary2": "Use summary or summary_frame.",
    "qvalues": "They belong to a test: use permutation_test(hypothesis).qvalues.",
    "load": "Use emu_stats.load(path).",
}  # fmt: skip


def missing_attribute(owner: object, name: str) -> AttributeError:
    """Return the error for an attribute that results lack."""
    message = f"{type(owner).__name__!r} object has no attribute {name!r}"
    return AttributeError(f"{message}. {_ADVICE[name]}" if name in _ADVICE else message)
