# Not in the paper: where soft ID's floor comes from.
kind: curves
title: The floor of soft ID at α = 0.85
shared:
  detectors: [soft_id]
  snr_db: [10, 12.5, 15, 17.5, 20, 22.5, 25, 27.5, 30, 32.5, 35, 37.5, 40]
runs:
  written: {label: "As written, c2 = 0"}
  chirped: {label: "As written, c2 = c1", waveform.c2: 0.078125}
  soft:
    label: Soft feedback with the LLR divisor 0.5 (1 + mse), untrained
    detectors:
      unfolded_soft_id: {weights: null}
panels:
  - {y: ber}
