"""The Laplace approximation of a crossed model on the shards.

Every pass is given the crossed effects and finds the nested modes for them, so no task depends on an earlier one.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nestmix.arrays import Array, Floats
from nestmix.engines.cells import Cells, LevelCells
from nestmix.engines.crossed.dense_block import dense_size
from nestmix.engines.crossed.links import Links
from nestmix.engines.crossed.whitened import Whitened
from nestmix.engines.fit_rows import Varying, fit_chunks
from nestmix.engines.linear.fits import ReducedFits
from nestmix.engines.model_rows import Model, Models, Rows
from nestmix.engines.quadrature.fits import ChunkFits
from nestmix.engines.quadrature.integrand import Chunk, Integrand, Request
from nestmix.engines.quadrature.mode import Adjoint, Mode, through_curvature, through_mode
from nestmix.engines.quadrature.shard_likelihood import mode_of
from nestmix.engines.quadrature.working_model import working_reduction
from nestmix.execution.parts import total
from nestmix.kernels.low_rank import Blocks, Symmetric
from nestmix.kernels.segments import spread_quadratic
from nestmix.kernels.stacks import congruent, outer
from nestmix.model.random_part import consecutive
from nestmix.shards.sharding import Shard

CHUNK_ROWS = 100_000
_NUDGE = 1e-5


@dataclass(frozen=True)
class CrossedChunk:
    """One fit's rows, with their cells of the crossed factors."""

    cells: Cells
    nested: Chunk


@dataclass(frozen=True)
class CrossedFits:
    """`cells` has each sample's."""

    cells: list[Cells]
    fits: ChunkFits


@dataclass(frozen=True)
class Profile:
    """The log posterior at the nested modes, with its score in the crossed effects."""

    value: float
    score: Floats
    log_det: float
    unsettled: int


def prepare_shard(shard: Shard, models: Models, varying: Varying | None) -> list[CrossedFits]:
    # Each chunk makes some values for every crossed effect.
    size, chunks = max(CHUNK_ROWS, 2 * dense_size(models.parameters.random)), []
    for fit_rows in fit_chunks(shard, models, size, varying):
        fits = ChunkFits(fit_rows, models.first)
        samples = (fits[sample].rows for sample in range(len(models)))
        chunks.append(CrossedFits([Cells.of(rows.tree, rows.crossed) for rows in samples], fits))
    return chunks


def of_fit(chunks: list[CrossedFits], fit: int) -> list[CrossedChunk]:
    return [CrossedChunk(chunk.cells[fit if len(chunk.cells) > 1 else 0], chunk.fits[fit]) for chunk in chunks]


def _mode(chunk: CrossedChunk, model: Model, request: Request, effects: Floats) -> Mode:
    """The nested modes at η = Xβ + offset + the crossed effects' Zu."""
    own = chunk.nested
    integrand = Integrand(
        own.rows, model, request.coefficients, request.auxiliary, request.factor, own.rows.crossed.times(effects)
    )
    return mode_of(own, integrand, request.rule, remember=True)


def _whitened(chunk: CrossedChunk, mode: Mode) -> Whitened:
    rows = mode.integrand.rows
    return Whitened(chunk.cells, chunk.cells.sums(rows.crossed, -mode.terms.curve * rows.z), mode.curvature)


def _profile(chunk: CrossedChunk, mode: Mode) -> Profile:
    """At the nested modes: Σ log f − ½ v′v, and log|H| of the nested effects."""
    value = mode.value + mode.integrand.without_effects()[0] + chunk.nested.constants
    rows = mode.integrand.rows
    score, top = rows.crossed.sums(_in_all_copies(rows, mode.terms.slope)[None])[0], rows.weights.at(0, rows.tree)
    return Profile(float(value @ top), score, float(mode.curvature.log_det() @ top), int(not mode.converged))


def _in_all_copies(rows: Rows, by_row: Floats) -> Floats:
    """Times the weights of the rows' groups. There are such only where the shared effects are those of split levels."""
    copies = rows.weights.of_groups(rows.tree)[-1]
    return by_row if copies is None else by_row * rows.tree.to_rows(copies, -1)


@np.errstate(all="ignore")
def profile_shard(
    chunks: list[CrossedChunk], model: Model, request: Request, effects: Floats
) -> tuple[Floats, Profile]:
    """With the lower triangle of S = Z′DZ − F′F, where D = −f″."""
    lower, parts = np.zeros((len(effects),) * 2), []
    for chunk in chunks:
        mode = _mode(chunk, model, request, effects)
        rows = mode.integrand.rows
        rows.crossed.add_gram(_in_all_copies(rows, -mode.terms.curve), lower)
        _whitened(chunk, mode).subtract_from(lower)
        parts.append(_profile(chunk, mode))
    return lower, total(parts)


@np.errstate(all="ignore")
def link_shard(
    chunks: list[CrossedChunk], model: Model, request: Request, effects: Floats, blocks: Blocks
) -> tuple[Links, Profile]:
    """The same, with S left in its parts."""
    links, parts = Links.empty(blocks), []
    for chunk in chunks:
        mode = _mode(chunk, model, request, effects)
        crossed = mode.integrand.rows.crossed
        for term, other in crossed.pairs():
            products = -mode.terms.curve * crossed.values[term] * crossed.values[other]
            links.add_products(crossed.index[term], crossed.index[other], products)
        for cells, values, _ in _whitened(chunk, mode).parts:
            links.subtract(cells, values)
        parts.append(_profile(chunk, mode))
    return links, total(parts)


def pattern(chunks: list[CrossedChunk]) -> Iterator[tuple[LevelCells, Array, Array]]:
    for chunk in chunks:
        crossed = chunk.nested.rows.crossed
        terms, others = np.transpose(crossed.pairs())
        yield chunk.cells.levels[-1], crossed.index[terms].ravel(), crossed.index[others].ravel()


def _crossed_leverage(chunk: CrossedChunk, mode: Mode, covariance: Symmetric, between: Floats) -> Floats:
    """The variance of η is z′·spread·z + u′Ku − 2 z′·between·u; this is all but the first term."""
    rows = mode.integrand.rows
    if len(rows.crossed.index) == 1:
        effects = np.arange(rows.crossed.size)
        leverage: Floats = covariance[effects, effects][rows.crossed.index[0]] * rows.crossed.values[0] ** 2
    else:
        leverage = rows.crossed.quadratic(covariance)
    moving = mode.integrand.factor @ between
    for covariate, cell in zip(rows.crossed.values, chunk.cells.of_rows, strict=True):
        leverage -= 2 * covariate * np.einsum("ai,ai->i", rows.z, moving[:, cell])
    return leverage


@np.errstate(all="ignore")
def differentiate_shard(
    chunks: list[CrossedChunk], model: Model, request: Request, effects: Floats, covariance: Symmetric
) -> tuple[Floats, Floats]:
    """The gradient with the crossed effects held fixed, and the derivative of −½ log det H by those effects."""
    parts = []
    for chunk in chunks:
        mode = _mode(chunk, model, request, effects)
        adjoint, by_effects = _with_effects_held(chunk, mode, covariance)
        parts.append((_gradient(mode, adjoint, request), by_effects))
    return total(parts)


def _with_effects_held(chunk: CrossedChunk, mode: Mode, covariance: Symmetric) -> tuple[Adjoint, Floats]:
    rows, whitened = mode.integrand.rows, _whitened(chunk, mode)
    spread, between = whitened.covariances(covariance)
    leverage = _crossed_leverage(chunk, mode, covariance, between)
    by_factor = outer(mode.scores, mode.path) + whitened.leaves.dots(whitened.coupling, between)
    adjoint = Adjoint(
        mode.terms.slope.copy(), mode.terms.value_by_local + mode.integrand.without_effects()[1], by_factor
    )
    by_eta = through_curvature(mode, -spread / 2, adjoint, -leverage / 2)
    moved = through_mode(mode, by_eta, None, adjoint)
    return adjoint, rows.crossed.sums(_in_all_copies(rows, by_eta + mode.terms.curve * moved)[None])[0]


@np.errstate(all="ignore")
def follow_mode(
    chunks: list[CrossedChunk], model: Model, request: Request, effects: Floats, multiplier: Floats
) -> Floats:
    """The gradient of multiplier′·score, which is what the crossed effects' own movement adds."""
    modes = (_mode(chunk, model, request, effects) for chunk in chunks)
    return total(_gradient(mode, _following(mode, multiplier), request) for mode in modes)


def _following(mode: Mode, multiplier: Floats) -> Adjoint:
    shift = mode.integrand.rows.crossed.times(multiplier)
    adjoint = _unmoved(mode, shift)
    through_mode(mode, mode.terms.curve * shift, None, adjoint)
    return adjoint


@np.errstate(all="ignore")
def part_scores(
    chunk: CrossedChunk, model: Model, request: Request, effects: Floats, covariance: Symmetric, multiplier: Floats
) -> tuple[Floats, Floats]:
    """The gradients of `differentiate_shard` and `follow_mode`, as `Integrand.group_scores`."""
    mode = _mode(chunk, model, request, effects)
    adjoint = total([_with_effects_held(chunk, mode, covariance)[0], _following(mode, multiplier)])
    return mode.integrand.group_scores(adjoint.eta, adjoint.local, adjoint.factor, request.tangents)


def _unmoved(mode: Mode, shift: Floats) -> Adjoint:
    """The derivatives of shift′·f′ that do not pass through η."""
    return Adjoint(np.zeros_like(shift), mode.terms.slope_by_local * shift, np.zeros_like(mode.curvature.gram))


def _gradient(mode: Mode, adjoint: Adjoint, request: Request) -> Floats:
    return mode.integrand.gradient(adjoint.eta, adjoint.local, adjoint.factor, request.tangents)


@np.errstate(all="ignore")
def working_shard(chunks: list[CrossedChunk], model: Model, request: Request, effects: Floats) -> list[ReducedFits]:
    modes = (_mode(chunk, model, request, effects) for chunk in chunks)
    return [working_reduction(mode, model, mode.integrand.rows.crossed.times(effects)) for mode in modes]


@np.errstate(all="ignore")
def curved_working_shard(
    chunks: list[CrossedChunk],
    model: Model,
    request: Request,
    effects: Floats,
    covariance: Symmetric,
    multiplier: Floats,
) -> list[ReducedFits]:
    """The working model with each row's share of the curvature of −½ log|H| too, for the coefficients' information.

    With h the variance of η and m = ZH⁻¹Z′(½ hf‴), f″ gains ½ hf⁗ + mf‴. The terms of pairs of rows come to
    about ½ (ha)², where a is what the nested effects leave of f‴.
    """
    found = []
    for chunk in chunks:
        mode = _mode(chunk, model, request, effects)
        integrand, terms, rows = mode.integrand, copy.copy(mode.terms), mode.integrand.rows
        spread, between = _whitened(chunk, mode).covariances(covariance)
        leverage = spread_quadratic(rows.z, congruent(request.factor, spread), integrand.starts)
        leverage += _crossed_leverage(chunk, mode, covariance, between)
        pull, shift = leverage * terms.third / 2, rows.crossed.times(multiplier)
        moved = shift + through_mode(mode, pull + terms.curve * shift, None, _unmoved(mode, shift))
        apart = terms.third + terms.curve * through_mode(mode, terms.third, None, _unmoved(mode, shift))
        integrand.base += _NUDGE
        fourth = (integrand.terms(mode.path).third - terms.third) / _NUDGE
        terms.curve = terms.curve + leverage * fourth / 2 + moved * terms.third + (leverage * apart) ** 2 / 2
        found.append(working_reduction(replace(mode, terms=terms), model))
    return found


@np.errstate(all="ignore")
def predicted_effects(
    chunk: CrossedChunk, model: Model, request: Request, effects: Floats, covariance: Symmetric
) -> list[tuple[Floats, Floats]]:
    """Each level's effects and their covariances in terms of u, read from the path of each group's first leaf."""
    mode = _mode(chunk, model, request, effects)
    tree, spread = mode.integrand.tree, _whitened(chunk, mode).covariances(covariance)[0]
    means, covariances = request.factor @ mode.path, congruent(request.factor, spread)
    firsts = [np.searchsorted(tree.starts[-1], starts[:-1]) for starts in tree.starts]
    spans = consecutive(mode.integrand.sizes)
    return [(means[span, first], covariances[span, span, first]) for span, first in zip(spans, firsts, strict=True)]
