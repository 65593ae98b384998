"""The paper's fit, with the sandwich, the jackknife and the Wald test. Start at `irls`."""
