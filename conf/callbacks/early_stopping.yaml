early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation_score
  patience: 3 # validations
