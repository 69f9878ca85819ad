# Azijli et al., Figs. 1–7 and Tables 1–3. Simulated eddies stand in for their boundary layer.

PIV := $(OUT)/piv
PIV_NOISES := 0.01 0.075 0.15 0.225 0.3
PIV_VORTICES := $(PIV_NOISES:%=$(PIV)/vortex-%.h5)
PIV_RUNS := $(foreach method,exact mc linear,$(PIV_NOISES:%=$(PIV)/$(method)-%.h5))
PIV_SERIES := $(foreach prior,none solenoidal,$(PIV)/$(prior)-eulerian.h5 $(PIV)/$(prior)-lagrangian.h5)
PIV_EXAMPLE := $(foreach number,1 2 3 4,$(PIV)/fig$(number).json)
PIV_FIGURES := $(foreach number,5 6 7,$(PIV)/fig$(number).json)
PIV_TABLES := $(foreach number,1 2 3,$(PIV)/table$(number).json)

$(PIV_VORTICES): $(PIV)/vortex-%.h5: $(call code,piv) | $(PIV)
	$(RUN) simulate lamb-oseen --noise $* --no-add-noise -o $@ --overwrite

# The stem is METHOD-NOISE.
$(PIV_RUNS): $(PIV)/%.h5: $(PIV_VORTICES)
	$(RUN) piv-pressure $(PIV)/vortex-$(lastword $(subst -, ,$*)).h5 --steady --boundary bernoulli --order 2 \
		--method $(firstword $(subst -, ,$*)) --samples 10000 -o $@ $(RUN_FLAGS)

$(PIV)/eddies.h5: $(call code,piv) | $(PIV)
	$(RUN) simulate convected-eddies --size 10 --frames 80 -o $@ --overwrite

# The stem is PRIOR-ACCELERATION.
$(PIV_SERIES): $(PIV)/%.h5: $(PIV)/eddies.h5
	$(RUN) piv-pressure $< --prior $(firstword $(subst -, ,$*)) --order 2 --method mc --samples 100 \
		--acceleration $(lastword $(subst -, ,$*)) --trajectory-frames 2 -o $@ $(RUN_FLAGS)

$(PIV_EXAMPLE): $(call code,piv) $(SCRIPTS)/piv_example.py $(SCRIPTS)/piv_example_figures.py | $(PIV)
	$(PLOT) $(SCRIPTS)/piv_example_figures.py $@

$(PIV_FIGURES): $(PIV_RUNS)
$(PIV_TABLES): $(PIV_SERIES)
$(PIV_FIGURES) $(PIV_TABLES): $(SCRIPTS)/piv_figures.py
	$(PLOT) $(SCRIPTS)/piv_figures.py $@

EXHIBITS += $(PIV_EXAMPLE) $(PIV_FIGURES) $(PIV_TABLES)
