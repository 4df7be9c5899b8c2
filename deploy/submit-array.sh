#!/usr/bin/env bash
# A batch as a job array, and then its pooling: deploy/submit-array.sh SPEC OUT PARTS [options of sbatch]
# Prints the id of the job that collects.
set -euo pipefail
here=$(dirname "$0") spec=$1 out=$2 parts=$3
shift 3

array=$(sbatch --parsable --array="1-$parts" "$@" "$here/array.sbatch" "$spec" "$out" "$parts")
# After any outcome, so that a failed part is named by `collect` instead of leaving it in the queue for ever.
sbatch --parsable --dependency="afterany:${array%%;*}" "$@" "$here/collect.sbatch" "$out"
