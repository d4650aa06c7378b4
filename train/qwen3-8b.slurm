#!/bin/bash
# sbatch train/qwen3-8b.slurm, from the checkout, with the environment active. The run's folder must be shared by
# all nodes. Submitting it again goes on from the last checkpoint.
#SBATCH --job-name=lambertloss
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=12
#SBATCH --time=24:00:00
#SBATCH --signal=TERM@1800
set -euo pipefail

MASTER_ADDR=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export MASTER_ADDR MASTER_PORT=29500 WORLD_SIZE=$SLURM_NTASKS

# Slurm starts the ranks itself: torchrun would kill them 30 seconds after SIGTERM, too soon to save this model.
srun --kill-on-bad-exit=1 bash -c 'RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID exec \
  python -m lambertloss train train/qwen3-8b.toml --prompts-per-step "$WORLD_SIZE" --resume'
