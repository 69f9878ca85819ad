# `make reproduce`: each paper's .mk adds its figures and tables to EXHIBITS, and one page shows all.

OUT := build/reproduce
SCRIPTS := docs/reproduce
# Make runs the jobs side by side, so each keeps to one thread.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
RUN := $(ONE_THREAD) $(UQFLOW)
RUN_FLAGS := --workers 1 --no-report --quiet --overwrite
PLOT := $(ONE_THREAD) $(BIN)/python

# $(call code,KIND): the source files on which that method's numbers depend.
code = $(wildcard uqflow/$1/*.py uqflow/$1/*/*.py uqflow/simulate/$1*.py uqflow/simulate/$1/*.py \
	uqflow/formats/$1.py uqflow/core/*.py uqflow/uncertainty/*.py uqflow/compute/*.py)

PAPERS := mri ptv piv
EXHIBITS :=
include $(wildcard $(PAPERS:%=$(SCRIPTS)/%.mk))

.PHONY: reproduce $(PAPERS:%=reproduce-%)
reproduce: $(OUT)/index.html
$(foreach paper,$(PAPERS),$(eval reproduce-$(paper): $(filter $(OUT)/$(paper)/%,$(EXHIBITS))))

$(OUT)/index.html: $(EXHIBITS) $(SCRIPTS)/page.py
	$(PLOT) $(SCRIPTS)/page.py $@ $(EXHIBITS)
	@echo "Open in a browser: $(CURDIR)/$@"

$(EXHIBITS): $(SCRIPTS)/exhibit.py

# A rule that runs uqflow names its folder after a `|`, which also sees to the installation.
$(PAPERS:%=$(OUT)/%): | .venv/installed
	mkdir -p $@
