"""The bars of derived quantities, over repeated experiments and on a real jet."""

import numpy as np
import pytest

from tests.derive.flows import Eddies, derived, lamb_oseen, score


def pooled(scores):
    covered, ratio = np.mean(scores, axis=0)
    print(f"{covered:.1%} covered, stated over error {ratio:.2f}")
    return covered, ratio


@pytest.mark.parametrize(("core", "noise"), [(2.5, 0.02), (2.5, 0.002), (2.5, 0.1), (6, 0.02)])
def test_vorticity_in_a_vortex_core(core, noise):
    vectors, truth, inside = lamb_oseen(core, noise, frames=100, seed=1)
    result = derived(vectors, "vorticity")
    covered, ratio = pooled([score(result, "vorticity", truth["vorticity"], (slice(None), inside))])
    assert covered >= 0.9 and 0.8 <= ratio <= 1.4


@pytest.mark.parametrize("stated", [True, False])
def test_stresses_from_150_snapshots_with_noise_of_half_their_variance(stated):
    scores, shares = [], []
    for seed in range(10, 22):
        eddies = Eddies(seed)
        result = derived(eddies.snapshots(150, stated=stated), "statistics")
        for name, true in zip(("uu", "uv", "vv"), eddies.stress[np.triu_indices(2)], strict=True):
            scores.append(score(result, name, true))
        shares.append(result.measurands["mean_tke"].value / (np.trace(eddies.stress) / 2))
    print(f"bias {np.mean(shares) - 1:+.1%}")
    assert np.mean(shares) == pytest.approx(1, abs=0.03)
    assert 0.92 <= pooled(scores)[0] <= 0.98


@pytest.mark.parametrize(("memory", "frames"), [(0, 24), (3, 100), (5, 300)])
def test_means_from_tracks(memory, frames):
    scores = []
    for seed in range(10, 18):
        eddies = Eddies(seed, ndim=3, memory=memory)
        result = derived(eddies.tracks(frames), "statistics")
        scores += [
            score(result, f"mean_{n}", true) for n, true in zip("uvw", eddies.mean, strict=True)
        ]
    covered, ratio = pooled(scores)
    assert covered >= 0.9 and ratio < 1.5


def test_the_band_of_a_spectrum():
    held = []
    for seed in range(10, 18):
        eddies = Eddies(seed, memory=5)
        result = derived(eddies.snapshots(512, nodes=6, dt=1e-3), "spectrum", probe=["2,3 mm"])
        kept, phase = np.exp(-1 / 5), 2e-3 * np.pi * result["frequency"]
        shape = 2e-3 * (1 - kept**2) / (1 + kept**2 - 2 * kept * np.cos(phase))
        true = np.diag(eddies.stress)[:, None] * shape
        held.append(np.mean((result["spectrum_lower"] < true) & (true < result["spectrum_upper"])))
    print(f"{np.mean(held):.1%} covered")
    assert 0.92 <= np.mean(held) <= 0.98


@pytest.mark.real_data
def test_the_two_halves_of_a_real_jet_agree(uqflow, real_data):
    units = ("--dt", "0.01", "--length-unit", "mm", "--velocity-unit", "m/s")
    uqflow("import", "piv", real_data / "piv/tecplot_jet_timeresolved", *units, "-o", "jet.h5")
    first, second = (derived("jet.h5", "statistics", frames=half) for half in (":16", "16:"))
    for name in ("mean_u", "mean_v", "mean_w", "uu", "uv", "vv", "ww"):
        scores = (first[name] - second[name]) / np.hypot(
            first[f"{name}_std"], second[f"{name}_std"]
        )
        scores = scores[np.isfinite(scores)]
        share, size = np.mean(abs(scores) < 1.96), np.sqrt(np.mean(scores**2))
        print(f"{name}: {share:.1%} agree, RMS score {size:.2f}")
        assert share >= 0.9
