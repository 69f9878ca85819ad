# Bhattacharya and Vlachos (2020), Figs. 3–7 and 9. A simulated pipe stands in for theirs.

PTV := $(OUT)/ptv
PTV_DENSITIES := 0.01 0.025 0.05 0.075 0.1
PTV_RINGS := $(PTV_DENSITIES:%=$(PTV)/ring-%.h5)
PTV_FIGURES := $(foreach number,3 4 5 6 7 9,$(PTV)/fig$(number).json)
# Frames enough for about 5,000 particles.
PTV_FRAMES = $(if $(filter 0.01,$*),8,$(if $(filter 0.025,$*),4,2))

$(PTV_RINGS): $(PTV)/ring-%.h5: $(call code,ptv) | $(PTV)
	$(RUN) simulate vortex-ring --ppp $* --frames $(PTV_FRAMES) --pairing pairs -o $@ --overwrite

$(PTV)/pipe.h5: $(call code,ptv) | $(PTV)
	$(RUN) simulate ptv-pipe --frames 30 --pairing pairs --displacement 1.67 -o $@ --overwrite

# $(call PTV_ANALYSES,RECON,MODEL)
define PTV_ANALYSES
PTV_RESULTS += $(PTV_RINGS:.h5=.$1.$2.h5)
$(PTV_RINGS:.h5=.$1.$2.h5): %.$1.$2.h5: %.h5
	$(RUN) ptv-uq $$< --recon $1 --model $2 -o $$@ $(RUN_FLAGS)
endef
$(foreach recon,ipr triangulation,$(foreach model,corrected published,\
	$(eval $(call PTV_ANALYSES,$(recon),$(model)))))

PTV_PIPES := $(PTV)/pipe.ipr.corrected.h5 $(PTV)/pipe.triangulation.corrected.h5
$(PTV_PIPES): $(PTV)/pipe.%.corrected.h5: $(PTV)/pipe.h5
	$(RUN) ptv-uq $< --recon $* --bins 1,20,20 -o $@ $(RUN_FLAGS)

$(PTV_FIGURES): $(SCRIPTS)/ptv_figures.py
	$(PLOT) $(SCRIPTS)/ptv_figures.py $@

$(filter-out %/fig9.json,$(PTV_FIGURES)): $(PTV_RESULTS)
$(PTV)/fig9.json: $(PTV_PIPES)

EXHIBITS += $(PTV_FIGURES)
