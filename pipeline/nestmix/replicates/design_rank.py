"""The degrees of freedom of supplied replicate weights: the rank of their columns over the sample, less one.

That is the clusters less the strata for a full set of half-samples or jackknife weights, and is the rule of R's survey.
"""

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints, to_floats
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts
from nestmix.readers.source import Piece, columns_in_turn

MOST_COLUMNS = 1_000
_NEGLIGIBLE = 1e-5


def design_freedom(executor: Executor, pieces: Parts[tuple[Piece, Ints]], schema: pa.Schema, at_once: int) -> float:
    """The design degrees of freedom: the rank of the replicate weights, less one. Infinite if not worked out.

    `pieces` come with their rows that are in the sample.
    """
    if len(schema) > MOST_COLUMNS:
        return np.inf
    gram = executor.reduce(_sketched_gram, pieces, schema, at_once)
    lengths = np.sqrt(np.diag(gram))
    used = lengths > 0
    if not np.isfinite(gram).all() or not used.any():
        return np.inf
    values = np.linalg.eigvalsh(gram[np.ix_(used, used)] / np.outer(lengths[used], lengths[used]))
    return float((values > _NEGLIGIBLE**2).sum() - 1) or np.inf


@np.errstate(all="ignore")
def _sketched_gram(sampled: tuple[Piece, Ints], schema: pa.Schema, at_once: int) -> Floats:
    """The Gram matrix (columns, columns) of random sums of a piece's rows, which have the rows' rank.

    So only `at_once` whole columns are ever held.
    """
    piece, rows = sampled
    # Each row enters three sums. Their numbers have no common factor, so that no two rows share all three.
    counts = [len(schema), len(schema) + 1, 2 * len(schema) + 1]
    random = np.random.default_rng(0)
    factors = [random.standard_normal((-(-len(rows) // count), count)) for count in counts]
    column = np.zeros(len(rows) + counts[-1])
    sketch = np.zeros((len(schema), sum(counts)))
    if len(rows):
        for weights, sums in zip(columns_in_turn(piece, schema, at_once), sketch, strict=True):
            column[: len(rows)] = to_floats(weights)[rows]
            sums[:] = np.concatenate(
                [np.einsum("ij,ij->j", normal, column[: normal.size].reshape(normal.shape)) for normal in factors]
            )
    return sketch @ sketch.T / len(counts)
