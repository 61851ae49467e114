_target_: nafdm_torch.SoftID
iterations: 10
redetect: null # null: all
ici_span: null # null: all
metric: paper
