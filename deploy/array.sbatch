#!/usr/bin/env bash
# One part of a batch. deploy/submit-array.sh submits it.
#SBATCH --job-name=nestmix-part
#SBATCH --nodes=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=01:00:00
set -euo pipefail
spec=$1 out=$2 parts=$3

exec nestmix fit "$spec" --out "$out" --part "$SLURM_ARRAY_TASK_ID/$parts"
