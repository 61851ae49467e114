# Shared by all commands. Hydra writes nothing itself, so a refused run leaves its folder as it was.
defaults:
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/sweep
    subdir: .
  job:
    chdir: false
