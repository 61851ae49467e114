kind: curves
title: Imperfect channel knowledge (nAFDM, α = 0.85, soft ID)
shared:
  detectors: [soft_id]
  snr_db: [0, 2.5, 5, 7.5, 10, 12.5, 15, 17.5, 20, 22.5, 25, 27.5, 30, 32.5, 35, 37.5, 40]
runs:
  kappa_0: {label: Perfect CSI}
  kappa_1: {label: "κ = 0.1", csi.kappa: 0.1}
  kappa_2: {label: "κ = 0.2", csi.kappa: 0.2}
  kappa_3: {label: "κ = 0.3", csi.kappa: 0.3}
  kappa_4: {label: "κ = 0.4", csi.kappa: 0.4}
panels:
  - {y: ber}
