# Rauh et al. (2021), Figs. 1–5. A simulated 64 × 64 scan of a pipe stands in for theirs.

MRI := $(OUT)/mri
MRI_CONFIG := configs/mri-paper.toml
MRI_SCANS := $(MRI)/pipe-1.0.h5 $(MRI)/pipe-0.6.h5 $(MRI)/pipe-0.3.h5
MRI_FIGURES := $(foreach number,1 2 3 4 5,$(MRI)/fig$(number).json)

$(MRI_SCANS): $(MRI)/pipe-%.h5: $(call code,mri) | $(MRI)
	$(RUN) simulate mri-pipe --components 0 --support --sampling $* -o $@ --overwrite

$(MRI)/sweep.h5: $(MRI)/pipe-1.0.h5 $(MRI_CONFIG)
	$(RUN) mri-ut $< --config $(MRI_CONFIG) --sweep 10,20,...,100 -o $@ $(RUN_FLAGS)

$(MRI)/monte-carlo.h5: $(MRI)/pipe-1.0.h5 $(MRI_CONFIG)
	$(RUN) mri-ut $< --config $(MRI_CONFIG) --sweep 60 --method mc --samples 4096 -o $@ $(RUN_FLAGS)

$(MRI)/timing.json: $(MRI_SCANS) $(MRI_CONFIG) $(SCRIPTS)/mri_timing.py
	$(PLOT) $(SCRIPTS)/mri_timing.py $@ $(MRI_CONFIG) $(MRI_SCANS)

$(MRI_FIGURES): $(SCRIPTS)/mri_figures.py
	$(PLOT) $(SCRIPTS)/mri_figures.py $@

$(MRI)/fig1.json $(MRI)/fig2.json $(MRI)/fig3.json $(MRI)/fig4.json: $(MRI)/sweep.h5
$(MRI)/fig3.json: $(MRI)/monte-carlo.h5
$(MRI)/fig5.json: $(MRI)/timing.json

EXHIBITS += $(MRI_FIGURES)
