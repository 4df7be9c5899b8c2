"""A model and its samples in plain values, for the manifest and the tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nestmix.engines.model_rows import Model
from nestmix.estimation.batch import Batch
from nestmix.estimation.preparation.prepare import Prepared
from nestmix.inference.effects import effect_keys
from nestmix.model.families.links import LATENT_VARIANCE
from nestmix.model.parameters import RESIDUAL

Matrix = list[list[float]]
Row = dict[str, Any]


def parameter_rows(model: Model) -> list[Row]:
    return [{"name": item.name, "kind": item.kind, "group": item.group} for item in model.parameters.reported]


def group_rows(batch: Batch) -> list[list[Row]]:
    """For each sample, a row for each grouping."""
    censuses, weighted = batch.censuses, batch.model.spec.weights
    weights = {level.name: sums for level, sums in zip(batch.model.structure.levels, censuses.weights, strict=False)}
    rows: list[list[Row]] = [[] for _ in range(len(batch))]
    for name, sizes in censuses.sizes.items():
        counts = np.rint([sizes.count, sizes.least, sizes.greatest]).astype(np.int64).tolist()
        sums = weights.get(name, np.full(len(batch), None) if weighted else sizes.count).tolist()
        for of_sample, count, least, greatest, mean, weight in zip(
            rows, *counts, sizes.mean.tolist(), sums, strict=True
        ):
            of_sample.append(
                {
                    "group": name,
                    "n_groups": count,
                    "min_size": least,
                    "mean_size": mean,
                    "max_size": greatest,
                    "weight_sum": weight,
                }
            )
    return rows


@np.errstate(all="ignore")
def describe_samples(prepared: Prepared) -> Iterator[Row]:
    censuses = prepared.batch.censuses
    summaries: list[Row] = [{} for _ in prepared.notes]
    for name, spreads in censuses.columns.items():
        deviations = np.sqrt(spreads.squares / np.maximum(spreads.count - 1, 1))
        figures = np.column_stack([spreads.count, spreads.mean, deviations, spreads.least, spreads.greatest])
        for summary, (count, mean, deviation, least, greatest) in zip(summaries, figures.tolist(), strict=True):
            if count:
                summary[name] = {"n": round(count), "mean": mean, "sd": deviation, "min": least, "max": greatest}
    center_keys = {means.group: means.keys for means in prepared.group_means}
    for fingerprint, dropped, summary in zip(censuses.fingerprints, prepared.raw.dropped, summaries, strict=True):
        yield {
            "fingerprint": fingerprint,
            "center_keys": center_keys,
            "predicted": prepared.predicted,
            "dropped": vars(dropped),
            "sample": summary,
        }


def icc_weights(model: Model) -> dict[str, Matrix]:
    parameters, structure, spec = model.parameters, model.structure.as_declared(), model.spec
    if (
        not (spec.linear or parameters.family.latent)
        or any(item.keys for item in structure.placements)
        or structure.crossed
        or parameters.random.residual
    ):
        return {}
    names = [*parameters.names, ""]
    share, shares = np.zeros(len(names)), {}
    for level in structure.levels:
        for item in level.placements:
            if not model.design.random[item.block][0].product:
                share[names.index(parameters.random.covariances[item.block].entries[0].name)] += 1
                shares[level.name] = share.tolist()
    share[names.index(RESIDUAL) if spec.linear else -1] = 1.0 if spec.linear else LATENT_VARIANCE[spec.link_name]
    return {name: [own, share.tolist()] for name, own in shares.items()}


def describe_model(model: Model) -> Row:
    parameters, structure = model.parameters, model.structure
    joint = {item.block for item in structure.placements if item.joint}
    blocks: list[Row] = []
    for index, (covariance, unit) in enumerate(zip(parameters.random.covariances, structure.units, strict=True)):
        terms = [column.name for column in model.design.random[index]]
        cells = {cell: entry.name for entry in covariance.entries for cell in entry.cells}
        shared = covariance.name == "exchangeable"
        names = [
            [
                cells.get((int(row != column), 0) if shared else (max(row, column), min(row, column)))
                for column in range(len(terms))
            ]
            for row in range(len(terms))
        ]
        between = cells.get((1, 0)) if index in joint else None
        about: Row = {
            "group": parameters.groups[index],
            "effects": unit.name,
            "keys": unit.keys,
            "covariance": covariance.name,
        }
        blocks.append(about | {"terms": terms, "parameters": names, "between_levels": between})
    series = {"group": structure.levels[-1].name, "keys": structure.path_keys}
    return {
        "structure": structure.describe(),
        "design": model.design.to_json(),
        "blocks": blocks,
        **({"residuals": residual.to_json() | series} if (residual := parameters.random.residual) else {}),
        "effect_keys": effect_keys(model),
    }
