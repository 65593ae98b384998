import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from emu_stats.tested import qvalues


@pytest.mark.parametrize("method", ["fdr_tsbh", "fdr_tsbky"])
@pytest.mark.parametrize("seed", range(6))
def test_two_stage_qvalues_reject_as_statsmodels_does_at_every_level(method, seed):
    rng = np.random.default_rng(seed)
    pvalues = rng.random(60) ** rng.choice([1, 1 + 2 * seed], 60)
    found = qvalues(pvalues, method)
    for level in (0.01, 0.05, 0.1, 0.25, 0.5):
        assert ((found <= level) == multipletests(pvalues, level, method)[0]).all()
