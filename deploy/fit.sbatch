#!/usr/bin/env bash
# One fit on the cores of one node: sbatch deploy/fit.sbatch SPEC OUT [options of nestmix fit]
# If the job reaches its time limit, submit it again: the fit resumes from its checkpoint.
#SBATCH --job-name=nestmix-fit
#SBATCH --nodes=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=02:00:00
set -euo pipefail
spec=$1 out=$2
shift 2

# nestmix reads the job's cores and memory itself. With exec it gets Slurm's SIGTERM, and clears its scratch files.
exec nestmix fit "$spec" --out "$out" "$@"
