"""Measure error rates: python evaluate.py 'detectors=[mmse,soft_id]' 'snr_db=[10,15,20]'"""

from nafdm_torch.cli.evaluate import main

if __name__ == "__main__":
    main()
