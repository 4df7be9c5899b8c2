"""A shard's share of the log likelihood of a nested generalized model, with the exact gradient of that value."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.fit_rows import Varying, fit_chunks
from nestmix.engines.linear.fits import ReducedFits
from nestmix.engines.model_rows import Model, Models
from nestmix.engines.quadrature import mean_variance
from nestmix.engines.quadrature.fits import ChunkFits, Piece, Requests
from nestmix.engines.quadrature.grid import Rule, grids_for
from nestmix.engines.quadrature.information import add_information
from nestmix.engines.quadrature.integrand import Chunk, Integrand, Request
from nestmix.engines.quadrature.mode import Adjoint, Mode, find_mode, through_curvature, through_mode
from nestmix.engines.quadrature.nodes import Quadrature
from nestmix.engines.quadrature.two_level import TwoLevel
from nestmix.engines.quadrature.working_model import working_reduction
from nestmix.execution.parts import total
from nestmix.kernels.stacks import premultiply, product, transposed
from nestmix.kernels.strips import sharing
from nestmix.shards.sharding import Shard


@dataclass(frozen=True)
class Contributions:
    """With the fits first. `gradient` is by the working coefficients; `unsettled` counts unconverged chunks."""

    value: Floats
    gradient: Floats
    unsettled: Ints


def chunk_rows(model: Model, rule: Rule) -> int:
    sizes = model.parameters.random.sizes
    # A large grid would leave so few rows that finding their modes were all overhead.
    nodes = min(rule.nodes(sizes), 200 + rule.nodes(sizes) // 3)
    return max(3_000_000 // (nodes + 24 + sum(sizes) ** 2 // 4), 1)


def prepare_shard(shard: Shard, models: Models, varying: Varying | None, size: int) -> list[ChunkFits]:
    return [ChunkFits(fit_rows, models.first) for fit_rows in fit_chunks(shard, models, size, varying)]


@np.errstate(all="ignore")
def evaluate_shard(chunks: list[ChunkFits], model: Model, requests: Requests) -> Contributions:
    """ℓ = Σ w·log L over each fit's top-level groups, and its gradient."""
    if TwoLevel.applies(model, requests.rule):
        evaluations = (chunk.compiled(requests) for chunk in chunks)
        value, gradient, unsettled = total((each.value, each.gradient, each.unsettled * 1) for each in evaluations)
        return Contributions(value, requests.to_theta(gradient), unsettled)
    count = len(requests.fits)
    size = requests.coefficients.shape[1] + requests.tangents.shape[1] + requests.auxiliary.shape[1]
    sums = Contributions(np.zeros(count), np.zeros((count, size)), np.zeros(count, np.int64))
    with sharing(requests.threads):
        for piece in (piece for chunk in chunks for piece in chunk.pieces(model, requests)):
            _add_piece(piece, sums)
    return sums


def _add_piece(piece: Piece, sums: Contributions) -> None:
    integrand, values, adjoint, settled = differentiated(piece.chunk, piece.model, piece.request)
    if not settled and (halves := piece.halves()):
        for half in halves:
            _add_piece(half, sums)
        return
    if piece.request.remember:
        piece.keep_modes()
    places = np.atleast_1d(piece.places)
    sums.value[places] += piece.total(values)
    sums.gradient[places] += piece.gradient(integrand, adjoint)
    sums.unsettled[places] += not settled


@np.errstate(all="ignore")
def group_scores(chunk: ChunkFits, model: Model, requests: Requests) -> tuple[Floats, Floats]:
    """As `Integrand.group_scores`, for the requested fits one after another."""
    scores = []
    for piece in chunk.pieces(model, requests):
        integrand, _, adjoint, _ = differentiated(piece.chunk, piece.model, piece.request)
        scores.append(integrand.group_scores(adjoint.eta, adjoint.local, adjoint.factor, piece.request.tangents))
    by_row, others = zip(*scores, strict=True)
    return np.concatenate(by_row), np.concatenate(others, axis=1)


@np.errstate(all="ignore")
def two_level_information(chunks: list[ChunkFits], requests: Requests) -> Floats:
    """(fits, parameters, parameters), with the working columns first, for a model to which `TwoLevel` applies."""
    information = total(cast(Floats, chunk.compiled(requests, information=True).information) for chunk in chunks)
    return requests.to_theta(requests.to_theta(information).mT)


@np.errstate(all="ignore")
def information_of_shard(chunks: list[ChunkFits], model: Model, fit: int, request: Request) -> Floats:
    """A lower triangle over θ and the working columns."""
    lower = np.zeros((len(request.tangents) + len(request.coefficients),) * 2)
    with sharing(request.threads):
        for fits in chunks:
            quadrature, mode, _ = _on_nodes(fits[fit], model, request, curves=True)
            add_information(quadrature, request.tangents, lower, adaptive=mode is not None)
    return lower


@np.errstate(all="ignore")
def working_shard(chunks: list[ChunkFits], model: Model, fit: int, request: Request) -> list[ReducedFits]:
    modes = (mode_of(fits[fit], _integrand(fits[fit], model, request), request.rule, False) for fits in chunks)
    return [working_reduction(mode, model) for mode in modes]


def _integrand(chunk: Chunk, model: Model, request: Request) -> Integrand:
    return Integrand(chunk.rows, model, request.coefficients, request.auxiliary, request.factor)


def _on_nodes(
    chunk: Chunk, model: Model, request: Request, curves: bool = False
) -> tuple[Quadrature, Mode | None, list[Floats]]:
    """On the prior's nodes, or on those at the mode; and then that mode, with the roots of its covariances."""
    rule, integrand = request.rule, _integrand(chunk, model, request)
    grids = grids_for(rule.points, integrand.sizes)
    if rule.method == "ghermite":
        return Quadrature(integrand, grids, _prior_frames(integrand), curves), None, []
    mode = mode_of(chunk, integrand, rule, request.remember)
    roots = mode.curvature.path_roots()
    pairs = zip(mode.effects, roots, strict=True)
    own = [np.concatenate([centre[:, None], root[len(root) - len(centre) :]], axis=1) for centre, root in pairs]
    return Quadrature(integrand, grids, own, curves), mode, roots


def differentiated(chunk: Chunk, model: Model, request: Request) -> tuple[Integrand, Floats, Adjoint, bool]:
    """Each top-level group's log likelihood before its own weight, its derivatives, and whether the nodes settled."""
    quadrature, mode, roots = _on_nodes(chunk, model, request)
    settled = mode is None or mode.converged
    if request.rule.method == "mvaghermite":
        quadrature, settled = mean_variance.adapt(quadrature, request.rule)
        # The moments move nearly as the mode does, which is enough to cancel the rounding under heavy weights.
        adjoint, by_frames = mean_variance.differentiate(quadrature, request.rule)
    else:
        adjoint, by_frames = quadrature.differentiate(quadrature.shares)
    if mode:
        _add_moving_mode(adjoint, by_frames, mode, roots)
    values, by_local = quadrature.integrand.without_effects()
    adjoint.local = adjoint.local + by_local
    return quadrature.integrand, quadrature.value + values + chunk.constants, adjoint, settled


def mode_of(chunk: Chunk, integrand: Integrand, rule: Rule, remember: bool) -> Mode:
    mode = find_mode(integrand, list(chunk.hint), rule)
    if remember and mode.converged:
        chunk.hint[:] = mode.effects
    return mode


def _prior_frames(integrand: Integrand) -> list[Floats]:
    """v = z"""
    frames, above = [], 0
    for level, size in enumerate(integrand.sizes):
        rows = np.eye(size, 1 + above + size, 1 + above)
        frames.append(np.repeat(rows[:, :, None], integrand.tree.count(level), axis=2))
        above += size
    return frames


def _add_moving_mode(adjoint: Adjoint, by_frames: list[Floats], mode: Mode, roots: list[Floats]) -> None:
    """The nodes are v = mode + M·z with MM′ = H⁻¹; this adds what flows through the mode and through M."""
    by_own = [by_frame[len(by_frame) - len(own) :] for by_frame, own in zip(by_frames, mode.effects, strict=True)]
    by_curvature = mode.curvature.pull_back(roots, [rows[:, 1:] for rows in by_own])
    through_mode(mode, through_curvature(mode, by_curvature, adjoint), [rows[:, 0] for rows in by_own], adjoint)


@np.errstate(all="ignore")
def predicted_effects(chunk: Chunk, model: Model, request: Request) -> list[tuple[Floats, Floats]]:
    """For each level, the posterior modes (q, groups) and the inverse curvature there (q, q, groups), in terms of u."""
    mode = mode_of(chunk, _integrand(chunk, model, request), request.rule, False)
    effects = []
    for own, root in zip(mode.effects, mode.curvature.path_roots(), strict=True):
        span = slice(len(root) - len(own), len(root))
        half = premultiply(request.factor[span, span], root[span])
        effects.append((request.factor[span, span] @ own, product(half, transposed(half))))
    return effects
