"""The iterative solver beside the exact one, on data that both can fit: python benchmarks/crossed_accuracy.py"""

import numpy as np
from measuring import print_header, print_row
from workloads import WORKLOADS, simulate

import nestmix

CASES = [("ratings", 200_000), ("ratings-logit", 100_000), ("workers", 80_000)]


def column(table, name):
    return table[name].to_numpy()


def effects(result, name):
    """That column of every grouping's effects, in the order of the keys."""
    groups = result.groups["group"].to_pylist()
    return np.concatenate([column(result.effects(group).sort_by(group), name) for group in groups])


def main() -> None:
    print_header(
        "Shape", "Rows", "Probes", "Log likelihood", "Estimates", "Their errors", "Effects", "Errors of effects"
    )
    for name, rows in CASES:
        data = simulate(name, rows)
        exact, probed = (
            nestmix.fit(WORKLOADS[name], data, optimizer={"crossed": solver}) for solver in ("dense", "iterative")
        )
        known, stated = exact.fit.to_pylist()[0], probed.fit.to_pylist()[0]
        errors = column(exact.estimates, "std_error")
        moved = np.abs(column(probed.estimates, "estimate") - column(exact.estimates, "estimate")) / errors
        apart = np.abs(effects(probed, "estimate") - effects(exact, "estimate"))
        of_effects = np.abs(effects(probed, "std_error") / effects(exact, "std_error") - 1)
        print_row(
            name,
            f"{rows:,}",
            stated["probes"],
            f"{abs(stated['log_likelihood'] - known['log_likelihood']):.1g} ({stated['log_likelihood_error']:.1g})",
            f"{moved.max():.1g} ({stated['solver_shift']:.1g})",
            f"{np.abs(column(probed.estimates, 'std_error') / errors - 1).max():.3%}",
            f"{(apart / effects(exact, 'std_error')).max():.1g}",
            f"{np.sqrt(np.mean(of_effects**2)):.3%}, at most {of_effects.max():.3%}",
        )


if __name__ == "__main__":
    main()
