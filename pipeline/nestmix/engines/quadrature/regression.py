"""The generalized model without its random effects, for starting values and the likelihood-ratio test."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.model_rows import Model
from nestmix.engines.quadrature.fits import ChunkFits, Piece, Requests
from nestmix.engines.quadrature.integrand import Integrand, RowTerms
from nestmix.engines.quadrature.two_level import TwoLevel
from nestmix.execution.parts import total
from nestmix.kernels.segments import segment_dot


def _at_zero(piece: Piece) -> Integrand:
    rows, request = piece.chunk.rows, piece.request
    return Integrand(rows, piece.model, request.coefficients, request.auxiliary, np.zeros((len(rows.z),) * 2))


def terms_at_zero(integrand: Integrand) -> RowTerms:
    return integrand.terms(np.zeros((len(integrand.rows.z), integrand.tree.count(-1))))


def _pieces(chunks: list[ChunkFits], model: Model, requests: Requests) -> Iterator[Piece]:
    for chunk in chunks:
        yield from chunk.pieces(model, requests)


@np.errstate(all="ignore")
def evaluate_shard(chunks: list[ChunkFits], model: Model, requests: Requests) -> tuple[Floats, Floats, Floats]:
    """For each fit: ℓ = Σ w·log f at u = 0; its gradient, X′f′ and then by the auxiliary parameters; and a triangle of
    X′|f″|X, if the family is concave."""
    if TwoLevel.applies(model, requests.rule):
        without = replace(requests, factor=requests.factor[:, :0, :0])
        evaluations = (chunk.compiled(without, information=True, auxiliary_columns=False) for chunk in chunks)
        return total((each.value, each.gradient, cast(Floats, each.information)) for each in evaluations)
    count, size = requests.coefficients.shape
    value, gradient = np.zeros(count), np.zeros((count, size + requests.auxiliary.shape[1]))
    lower = np.zeros((count, size, size))
    for piece in _pieces(chunks, model, requests):
        integrand, rows, places = _at_zero(piece), piece.chunk.rows, np.atleast_1d(piece.places)
        terms = terms_at_zero(integrand)
        values, by_local = integrand.without_effects()
        copies = 1.0 if piece.copies is None else piece.copies
        by_local, starts = (terms.value_by_local + by_local) * copies, piece.runs.starts(len(rows.y))
        by_auxiliary = integrand.family.pull_back(by_local, rows, integrand.auxiliary, starts)
        value[places] += piece.runs.total(terms.value * copies) + piece.total(values + piece.chunk.constants)
        gradient[places] += np.hstack([piece.column_sums(terms.slope * copies), by_auxiliary.T])
        piece.add_gram(np.abs(terms.curve) * copies, lower)
    return value, gradient, lower


@np.errstate(all="ignore")
def residual_moments(chunks: list[ChunkFits], model: Model, requests: Requests) -> Floats:
    """(2, fits, nested effects). In a group, each effect's covariate is an instrument for the generalized residuals:
    the squared score exceeds its information I by I² times the effect's variance. Row 0 sums the excess, row 1 I²."""
    sums = np.zeros((2, len(requests.fits), sum(model.parameters.random.sizes)))
    for piece in _pieces(chunks, model, requests):
        for effect, terms in enumerate(moments_by_group(_at_zero(piece))):
            sums[:, np.atleast_1d(piece.places), effect] += piece.runs.total(terms)
    return sums


def moments_by_group(integrand: Integrand) -> Iterator[Floats]:
    """For each nested effect, the terms (2, groups) of `residual_moments`."""
    rows, terms = integrand.rows, terms_at_zero(integrand)
    for column, level in enumerate(np.repeat(np.arange(rows.tree.depth), integrand.sizes)):
        z, starts = rows.z[column : column + 1], rows.tree.starts[level]
        score, information = segment_dot(z, terms.slope, starts)[0], segment_dot(z**2, np.abs(terms.curve), starts)[0]
        yield moment_terms(score, information)


def moment_terms(score: Floats, information: Floats) -> Floats:
    return np.asarray(np.array([score**2 - information, information**2]) / (1 + information) ** 2)


def crossed_scores(chunks: list[ChunkFits], model: Model, requests: Requests) -> Floats:
    """(2, Q) for one fit: the score and the information of each crossed effect, whose rows span the shards."""

    def of_piece(piece: Piece) -> Floats:
        terms, crossed = terms_at_zero(_at_zero(piece)), piece.chunk.rows.crossed
        squared = replace(crossed, values=crossed.values**2)
        return np.vstack([crossed.sums(terms.slope[None]), squared.sums(np.abs(terms.curve)[None])])

    return total(map(of_piece, _pieces(chunks, model, requests)))
