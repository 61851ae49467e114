defaults:
  - common
  - executor: local
  - _self_

figure: all # a name from conf/figures, a YAML file of your own, or a list of them
budget: quick
budgets: # frames at each point; a figure's own stop section overrides them
  tiny: {frame_errors: 5, max_frames: 64, max_codewords: 4, point_step: 5}
  quick: {frame_errors: 100, max_frames: 200000, max_codewords: 10000, point_step: 1}
  full: {frame_errors: 1000, max_frames: 4000000, max_codewords: 500000, point_step: 1}

seed: 0
device: cpu
output_dir: null # null: runs/paper-<budget>

hydra:
  help:
    header: |
      nafdm-paper draws the figures of the nAFDM paper, and checks its claims against them.

        nafdm-paper figure=by_detector budget=full
