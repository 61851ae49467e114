defaults:
  - common
  - executor: local
  - detectors: [] # your networks; with none, the rivals' table is printed
  - _self_

links: null # a list from paper, 16qam, compressed, long, 2x2 and amplifier; null: all
rerun: false # true, or a list of names: train and count the rivals again

seed: 0 # of the trainings
device: cpu
output_dir: null # null: a folder under runs/, named after the networks
overwrite: false # true: start anew, and replace their runs in that folder

hydra:
  help:
    header: |
      nafdm-benchmark trains your network on fixed links, and ranks it against the published ones.
      The same output_dir resumes a run.

        nafdm-benchmark detectors.mine._target_=my_module.MyNet links=paper
