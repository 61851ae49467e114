"""Train a detector: python train.py detector=unfolded_ep output_dir=runs/ep"""

from nafdm_torch.cli.train import main

if __name__ == "__main__":
    main()
