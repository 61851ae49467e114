PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
SHIPPED := nafdm_torch/detectors/shipped

.PHONY: install demo lint quick test bench weights comparison ladder gallery radios rivals

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e '.[sionna,ray,slurm,optuna,dev]'
	touch $@

# Unrolled soft ID starts as Algorithm 1: no damping, and the LLR divisor 2 sigma^2 of 20 dB.
demo: install
	$(BIN)/python evaluate.py --multirun experiment=floor precoder=none,random output_dir=runs/demo/floor
	$(BIN)/nafdm-plot runs/demo/floor -o runs/demo/floor/ber \
		--title "The paper's soft ID: nAFDM (alpha 0.85), N = 64, 4QAM"
	cp runs/demo/floor/ber.png runs/demo/floor.png
	$(BIN)/python train.py detector=unfolded_soft_id detector.temperature=0.02 \
		optimizer.lr=0.2 trainer.max_steps=150 output_dir=runs/demo/soft_id
	$(BIN)/python train.py detector=unfolded_vamp trainer.max_steps=200 output_dir=runs/demo/vamp
	$(BIN)/python evaluate.py experiment=demo output_dir=runs/demo/curves \
		detectors.unfolded_soft_id.weights=runs/demo/soft_id/weights.pt \
		detectors.unfolded_vamp.weights=runs/demo/vamp/weights.pt
	cp runs/demo/curves/ber.png runs/demo/ber.png
	@echo "TensorBoard: $(BIN)/tensorboard --logdir runs/demo"

# The figure of docs/radios.md.
RADIOS := experiment=amplifier output_dir=runs/radios
radios: install
	$(BIN)/nafdm-train $(RADIOS)/train
	$(BIN)/nafdm-evaluate $(RADIOS)/ideal amplifier.backoff_db=null 'label=Ideal hardware'
	$(BIN)/nafdm-evaluate $(RADIOS)/real label=Amplifier \
		detectors.windowed_ep.weights=runs/radios/train/weights.pt \
		'detectors.windowed_ep.compensation=[noise,learned]'
	$(BIN)/nafdm-plot runs/radios/ideal runs/radios/real -o runs/radios/amplifier \
		--title 'AFDM, N = 256, 16QAM, Rapp amplifier at a back-off of 0 dB'
	cp runs/radios/amplifier.png docs/

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: install
	$(BIN)/ruff check .
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'not slow'

test: lint
	$(BIN)/pytest -n 2 --dist worksteal

bench: install
	$(BIN)/python -m benchmarks.speed

# Each name is detector, order and alpha.
WEIGHTS := $(foreach detector,unfolded_soft_id unfolded_pic unfolded_ep, \
	$(foreach alpha,0.8 0.85 0.9,$(detector)-4qam-$(alpha))) \
	$(foreach detector,unfolded_ep unfolded_vamp windowed_ep,$(detector)-4qam-0.7 $(detector)-16qam-0.85) \
	unfolded_vamp-4qam-0.85 windowed_ep-4qam-0.85 windowed_ep-4qam-1.0 \
	beam_search-4qam-0.85 beam_search-16qam-0.85
# Each name is pilot and number of estimates.
JOINT := gap-3 gap-6 superimposed-6
part = $(word $(1),$(subst -, ,$*))

# Each name is detector, order, alpha and precoder.
PRECODED := $(addprefix unfolded_soft_id-4qam-,0.65-random 0.75-random 0.75-learned 0.85-random) \
	unfolded_vamp-4qam-0.668-random unfolded_vamp-16qam-0.85-random
# Each name is channel and number of points.
POINTS := fading-64 fading-256 awgn-64

weights: $(WEIGHTS:%=train-%) $(PRECODED:%=train-%) $(JOINT:%=joint-%) $(POINTS:%=points-%)

# The beam search learns only its logits, so it is validated where a decoder works.
train-beam_search-4qam-%: SETTINGS = 'validation.snr_db=[9,12]'
train-beam_search-16qam-%: SETTINGS = 'validation.snr_db=[17,20]'
train-unfolded_soft_id-4qam-0.65-random: SETTINGS = waveform.num_subcarriers=256 detector.redetect=0
train-unfolded_vamp-4qam-0.668-random: SETTINGS = experiment=filled
train-unfolded_vamp-16qam-0.85-random: SETTINGS = experiment=filled 'data.snr_db=[22,27]' \
	data.snr_tilt=1 optimizer.lr=0.004 loss.from_layer=4

train-%: install
	rm -rf runs/weights/$*
	$(BIN)/python train.py detector=$(call part,1) modulation.order=$(subst qam,,$(call part,2)) \
		waveform.alpha=$(call part,3) $(if $(filter windowed%,$*),waveform.num_subcarriers=256) \
		$(addprefix precoder=,$(call part,4)) $(SETTINGS) \
		output_dir=runs/weights/$*
	cp runs/weights/$*/weights.pt $(SHIPPED)/$(if $(call part,4),precoded/)$*.pt

points-fading-%: SETTINGS = waveform=afdm
points-awgn-%: SETTINGS = waveform=ofdm channel=awgn 'data.snr_db=[10,11]'

points-%: install
	rm -rf runs/weights/$@
	$(BIN)/python train.py detector=mmse modulation.order=$(call part,2) modulation.learnable=true \
		$(SETTINGS) output_dir=runs/weights/$@
	cp runs/weights/$@/learned_points.csv nafdm_torch/constellation/shipped/$*.csv

joint-%: install
	rm -rf runs/weights/$@
	$(BIN)/python train.py detector=windowed_ep detector.estimation=joint detector.frozen=true \
		pilot=$(call part,1) detector.estimates=$(call part,2) \
		waveform=$(if $(filter gap%,$*),nafdm,afdm) waveform.num_subcarriers=256 \
		trainer.max_steps=60 trainer.val_check_interval=30 optimizer.lr=0.08 \
		'validation.snr_db=[15,18]' output_dir=runs/weights/$@
	cp runs/weights/$@/weights.pt nafdm_torch/receivers/shipped/$@.pt

comparison ladder: install
	$(BIN)/python -m benchmarks.comparison
	$(BIN)/python -m benchmarks.long_frames
	$(BIN)/python -m benchmarks.search
	$(BIN)/python -m benchmarks.fades
	$(BIN)/python -m benchmarks.arrays needed published_ep published_oamp
	$(BIN)/python -m benchmarks.frames filled contest_choices
	$(BIN)/python -m benchmarks.pretrained
	$(BIN)/python -m benchmarks.estimation
	$(BIN)/python -m benchmarks.coding

gallery: install
	$(BIN)/nafdm-paper budget=full output_dir=runs/paper-full
	$(BIN)/nafdm-paper 'figure=[message_passing,backoff]' budget=full output_dir=runs/paper-full
	$(BIN)/nafdm-paper 'figure=[rate,contest]' output_dir=runs/paper-quick
	cp runs/paper-quick/rate.png runs/paper-quick/contest.png runs/paper-full/*.png runs/paper-full/claims.md docs/gallery/

# The benchmark's shipped counts, and its table in the manual.
rivals: install
	$(BIN)/nafdm-benchmark rerun=true executor=ray output_dir=runs/rivals
	cp runs/rivals/scores.json nafdm_torch/benchmarking/shipped/
	cp runs/rivals/table.md docs/gallery/ranking.md
	cp runs/rivals/multiplications.png docs/gallery/ranking.png
	$(BIN)/python -m benchmarks.rivals
