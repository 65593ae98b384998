"""The summary of a calibration check."""

import pandas as pd

from ...exceptions import Note
from ...inference.calibration import FDR, LEVELS
from ..context import Context
from ..remarks import drop_notes
from .render import Report


def summarise_calibration(table: pd.DataFrame, verdict: str, context: Context) -> Report:
    """Set the rates under relabelling beside those of a valid test."""
    done = table[table["tested"] > 0]
    failed = f", of which {len(table) - len(done)} gave no p-values" * (len(done) < len(table))
    facts = {
        key: context.facts[key] for key in ("Formula", "Samples", "Taxa", "Clusters", "Constraint")
    }
    facts |= {
        "Test": context.method.name,
        "Null": context.null,
        "Replicates": f"{len(table)}{failed}",
    }
    if len(done):
        for level in LEVELS:
            share = done[f"below_{level}"].mean()
            facts[f"p < {level}"] = f"{share:.2%} of taxa; a valid test gives at most {level:.1%}"
        found = done["discoveries"]
        facts["Discoveries"] = (
            f"in {(found > 0).sum()} of {len(done)} replicates, at most {found.max()} in one; a "
            f"valid test has any in at most {FDR:.0%}"
        )
    scope = Note(
        "Each replicate relabels the tested variable, keeping its relation to the covariates and "
        "the clusters, so every discovery is false. Relabelling also undoes any real difference in "
        "depth or dispersion between the groups, so this check cannot show harm from those."
    )
    return Report(
        "Calibration check",
        {**facts, "Verdict": verdict},
        [],
        [scope, *context.notes, *drop_notes(context)],
    )
