"""Arguments that many public functions share: their types, their descriptions, and near misses."""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar, cast

from .errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class TableLike(Protocol):
    """A data frame of any library, an array, a sparse matrix, an AnnData or a biom.Table."""


PathLike: TypeAlias = str | os.PathLike[str]
HypothesisLike: TypeAlias = "str | Sequence[str] | ArrayLike"
Taxa: TypeAlias = Hashable | Iterable[Hashable]
Terms: TypeAlias = str | Sequence[str]
# A column's name, several names, or a value for each sample.
PerSample: TypeAlias = "str | Sequence[str] | ArrayLike"
TaxonomyLike: TypeAlias = TableLike | Mapping[Hashable, str]
Values: TypeAlias = Mapping[str, object]

METHODS = ("shift", "wald", "score", "permutation")

Function = TypeVar("Function", bound=Callable[..., Any])

_DESCRIPTIONS = """
hypothesis : str, list of str or array_like
    A design column (``"site[T.skin]"``), a term or its variable (``"site"``, tested jointly), a
    contrast (``"site[T.skin] - site[T.mouth]"``), or an array with one column for each design
    column.
factor : str
    A categorical term, or its variable.
taxa : label or list of labels, optional
    The default is all. Picking taxa by their estimates breaks control of the false discovery rate.
value : float, array_like or Series
    The log fold change under the null, or one for each row of a joint test. A Series gives each
    taxon its own, by label, and a taxon that it lacks gets no p-value.
min_fold_change : float, optional
    Test that a change is larger than this, in either direction. With 2, the null is any fold
    change from 1/2 to 2.
average_over : str or list of str, optional
    Factors that the tested variable interacts with. The effect is averaged over their levels,
    with equal weights.
at : dict, optional
    Values of the variables that the tested one interacts with, such as ``{"day": 7}`` in
    ``~ group * day``. By default, factors are at their baselines and numbers at 0. A test also
    takes a list of values, and compares at each, under one correction.
baseline : dict, optional
    The level of each variable that the others are compared with, as ``{"diet": "chow"}``.
missing : {"drop", "raise"}
    What to do with samples that lack a value that the model uses.
load : str, array_like or "equal", optional
    A measured total for each sample, as from flow cytometry or qPCR: a column of the covariates,
    or the values. Fold changes are then absolute, and no constraint is used. With ``"equal"``
    they are changes in the share of reads.
pool : bool
    Judge each taxon against the permuted statistics of all taxa, which finds changes with three
    samples a group. The q-values come from that pool, and so do p-values and intervals if there
    are under 400 permutations. Otherwise each taxon is judged by its own permutations alone.
guard : bool
    Let no p-value be below a third of the permutation test's, which keeps the score test's error
    rates where groups differ in size or depth. Without it, the p-values are the paper's.
accept : str or list of str, optional
    The names of checks to overrule, as a refusal gives them. ``"scale"`` takes values that are
    not counts as they stand. See :ref:`checks`.
exclude : str or list of str, optional
    Leave out the taxa with such a label, or such a name in their lineage, as with
    ``["chloroplast", "mitochondria"]``. Their reads do not count in any total.
permutations : int, optional
    The most for any taxon; those that are plainly not significant stop early. The default is
    2,048 beside a pool, and otherwise 10,000 to 200,000, as the correction needs. If the design
    allows no more than this, or than 20,000, all are used.
strata : str, list of str or array_like, optional
    Groups within which labels may be shuffled, such as centres or matched sets: a column of
    the covariates, or a value for each sample. Never a subject followed in time.
rng : int or numpy.random.Generator
    The same seed gives the same results, whatever the workers, the taxa chosen, and the order of
    the samples and the taxa. Another version of NumPy may draw other random numbers.
alpha : float
    One minus the level of the intervals.
intervals : bool
    Without them, ``lower`` and ``upper`` are NaN, and the test is quicker.
n_jobs : int, optional
    The number of workers; -1 is all cores. The default follows an enclosing
    ``joblib.parallel_config``, or else uses all cores on long work.
progress : bool, optional
    Show a bar. The default does so on long work in terminals and notebooks.
solver : {"newton", "augmented_lagrangian"}
    The second is the paper's Algorithm 4, and the fallback of the first.
correction : str or None
    A method of ``statsmodels.stats.multitest.multipletests``.
constraint : str, constraint or dict, optional
    What the estimates are relative to: ``"smoothed_median"``, ``"mean"``, `SmoothedMedian`,
    `Mean`, `Reference`, `Custom`, or a dict from term to one of these. Terms that a dict leaves
    out get the default, which is the smoothed median. Only under the default may a shift test
    answer in shares.
cov_type : {"HC3", "robust", "cluster", "naive"}
    ``"HC3"`` is the jackknife, with t degrees of freedom for each taxon, which holds on real
    tables. ``"robust"`` is the paper's sandwich, which agrees with radEmu and is too small. Both
    go over the model's clusters if it has any. ``"cluster"`` is the sandwich with clusters from
    `cov_kwds`, and unlike statsmodels' it has no small-sample factor. ``"naive"`` assumes Poisson
    counts. statsmodels' names ``"HC0"``, ``"cluster-crv3"``, ``"cluster-jk"`` and ``"nonrobust"``
    work too.
cov_kwds : dict, optional
    ``{"groups": ...}``, as in statsmodels. It does what `groups` on the model does, for every test
    as well as for the errors.
groups : str, list of str or array_like, optional
    A column of clusters, such as cages or subjects, or one cluster for each row of `data`.
    Several columns, as in ``["arm", "cage"]``, give a cluster for each combination.
subset : str or array_like, optional
    A query of `data` such as ``"day > 0"``, as in ``DataFrame.query``, which is run as code. Or a
    boolean mask of its rows, or the labels to keep.
depth : str, float or array_like, optional
    Rescale each sample to this total, to put proportions on a count scale.
layer : str, optional
    The layer of an AnnData that holds the raw counts. The default is ``X``.
taxonomy : DataFrame, Series, dict or path, optional
    As from `read_taxonomy`, to give taxa short names in summaries and figures. Labels that are
    lineages get such names without it. Tables of numbers keep the labels.
min_prevalence : float, optional
    Drop the taxa seen in under this share of the samples used, whatever their covariates.
min_depth : float, optional
    First drop the samples with fewer reads than this, or with a smaller `depth`.
ax : matplotlib.axes.Axes, optional
    The default is a new figure.
fdr : float
    The largest q-value that counts as significant.
comparison : str, optional
    Which comparison, if the table has several.
sheet : str, optional
    The worksheet, if a workbook has several and their titles do not say which is meant.
encoding : str, optional
    For text that is neither UTF-8, UTF-16 nor Windows-1252.
decimal : {".", ","}, optional
    The decimal mark, where the file leaves it in doubt.
max_bytes : int
    The size limit after unpacking; 1 GiB by default.
name : str, optional
    The object, if an R file has several. One inside a list is called ``"list$part"``.
ranks : list of str, optional
    The rank of each level, from the top, such as ``["domain", "phylum", ...]``. Lineages without
    prefixes otherwise get theirs from their names, with a warning that says which.
"""
DESCRIPTIONS = {each.split()[0]: each for each in re.split(r"\n(?=\S)", _DESCRIPTIONS.strip())}


def shared(function: Function) -> Function:
    """Replace each line such as ``{taxa, at}`` in a docstring by those arguments' descriptions."""

    def described(line: re.Match[str]) -> str:
        entries = [DESCRIPTIONS[name] for name in re.findall(r"\w+", line[2])]
        return textwrap.indent("\n".join(entries), line[1])

    function.__doc__ = re.sub(r"(?m)^( *)\{(\w[\w, ]*)\}$", described, function.__doc__ or "")
    return function


class UnsupportedError(InputError, TypeError):
    """An argument that statsmodels takes, and that has no meaning here."""


_WEIGHTS = (
    "Samples are weighted by their own counts. For repeated or clustered samples pass groups=, "
    "and to leave some out, subset=."
)
_OFFSET = (
    "Each sample's depth is estimated, so an offset would change nothing. For absolute changes, "
    "give shift_test the measured totals as load=. For proportions, pass depth=."
)
_UNSUPPORTED = {
    **dict.fromkeys(("weights", "freq_weights", "var_weights"), _WEIGHTS),
    **dict.fromkeys(("offset", "exposure"), _OFFSET),
    "disp": "The fit prints nothing, and warns if it did not converge. Leave it out.",
    "use_t": 'The covariance decides that: cov_type="HC3" uses t, and the others do not.',
    "family": "The model is for counts, and needs no family. Leave it out.",
}


def explaining(function: Function) -> Function:
    """Say what to do in place of an argument that only statsmodels takes."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        for name in (name for name in options if name in _UNSUPPORTED and name not in known):
            raise UnsupportedError(f"{name}= is not supported. {_UNSUPPORTED[name]}")
        return function(*arguments, **options)

    return cast(Function, checked)
