from dataclasses import replace

import numpy as np
import pytest
import pywt
from scipy.optimize import minimize

from tests.mri.nominal import solve_nominal
from tests.mri.scans import VENC, gaussian, pipe_images, random_pattern, scan_of, to_kspace
from tests.strict_device import StrictDevice
from uqflow.compute.blocks import Runner
from uqflow.compute.device import Device
from uqflow.core.errors import InputError
from uqflow.mri import Measurement, MriSettings, analyse
from uqflow.mri.acquisition.patterns import is_structured, reshuffled
from uqflow.mri.propagation.spread import propagate
from uqflow.simulate.mri import PipeScan


def image_of(scan, **settings):
    nominal = solve_nominal(scan, MriSettings(**settings), 0, 0)
    return nominal.reconstruction.image[:, 0] * nominal.scan.scale


def test_fixed_point_is_the_papers_iteration_in_its_own_matrices():
    (m, n), weights, mu = (7, 6), (0.05, 0.02, 0.1), 1e-3
    sampling, support = random_pattern((m, n), 0.6), gaussian((m, n), 1).real > -0.5
    kspace = gaussian((m, n), 2) * sampling
    dft = to_kspace(np.eye(m * n).reshape(-1, m, n)).reshape(m * n, -1).T
    measure = dft[sampling.ravel()]

    def t(size):
        return np.vstack([np.diff(np.eye(size), axis=0), np.zeros(size)])

    psi = np.kron(t(m), np.eye(n)) + np.kron(np.eye(m), t(n))
    neumann = (
        2 * np.eye(m * n) - measure.conj().T @ measure - weights[2] * np.diag(~support.ravel())
    )
    x = start = neumann @ measure.conj().T @ kspace[sampling]
    for _ in range(100):
        tv = psi.T @ psi @ x / (2 * np.sqrt(np.linalg.norm(psi @ x) ** 2 + mu))
        wavelet = x / (2 * np.sqrt(np.linalg.norm(x) ** 2 + mu))
        x = start - neumann @ (weights[0] * tv + weights[1] * wavelet)

    scan = Measurement(kspace, venc=1.0, sampling=sampling, support=support, noise_std=0.03)
    lambdas = dict(zip(("lambda_tv", "lambda_wavelet", "lambda_support"), weights, strict=True))
    found = image_of(scan, recon="fixed-point", mu=mu, **lambdas)
    np.testing.assert_allclose(found.ravel(), x, atol=1e-8)


@pytest.mark.parametrize("settings", [{"lambda_tv": 30.0}, {"lambda_support": 1.5}])
def test_a_diverging_fixed_point_is_refused(settings):
    images, _, inside = pipe_images()
    with pytest.raises(InputError, match=r"diverges|does not converge"):
        analyse(scan_of(images, support=inside), MriSettings(recon="fixed-point", **settings))


def test_l1_reaches_the_minimum_that_a_general_optimiser_finds():
    images, _, inside = pipe_images((16, 16))
    sampling, std = random_pattern((16, 16), 0.5), 0.1
    scan = scan_of(images, std, noisy=True, sampling=sampling, support=inside)
    steps = [
        np.roll(np.eye(256).reshape(-1, 16, 16), -1, a).reshape(256, -1).T - np.eye(256)
        for a in (1, 2)
    ]
    details = np.array(
        [np.ravel(pywt.dwt2(e.reshape(16, 16), "sym4", "periodization")[1]) for e in np.eye(256)]
    ).T
    measure = to_kspace(np.eye(256).reshape(-1, 16, 16))[:, sampling].T
    data, outside = scan.kspace[:, sampling].T, ~inside.reshape(-1, 1)

    def cost(parts, smoothing):
        x = parts.view(complex).reshape(256, 2)
        misfit = measure @ x - data
        value = np.sum(abs(misfit) ** 2) + 0.1 * np.sum(abs(outside * x) ** 2)
        slope = 2 * measure.conj().T @ misfit + 0.2 * outside * x
        for weight, matrices in ((0.5, steps), (0.8, [details])):
            terms = [matrix @ x for matrix in matrices]
            norms = np.sqrt(sum(abs(term) ** 2 for term in terms).sum(1, keepdims=True) + smoothing)
            gain = weight * std * np.sqrt(2)
            value += gain * norms.sum()
            slope += gain * sum(m.T @ (t / norms) for m, t in zip(matrices, terms, strict=True))
        return value, slope.ravel().view(float)

    best = minimize(cost, np.zeros(1024), (1e-7,), "L-BFGS-B", True, options={"maxiter": 400}).x
    ours = np.ascontiguousarray(image_of(scan).reshape(2, -1).T, complex).ravel().view(float)
    assert cost(ours, 1e-30)[0] <= cost(best, 1e-30)[0] * (1 + 1e-4)
    assert np.sqrt(np.mean((ours - best) ** 2)) < 0.03 * std


@pytest.mark.parametrize("coils", [1, 8])
def test_l1_beats_zero_filling(coils):
    scan, truth = PipeScan(sampling=0.3, coils=coils).simulate()

    def error(recon):
        phase = solve_nominal(scan, MriSettings(recon=recon), 0, 0).phases.phase[0, 0]
        return np.linalg.norm((phase * VENC / np.pi - truth["velocity"][0])[truth["fluid"][0]])

    assert error("auto") <= 0.7 * error("direct")


@pytest.mark.parametrize("factor", [1e-12, 1e9])
def test_the_datas_scale_does_not_matter(factor):
    scan, _ = PipeScan(shape=(24, 26), sampling=0.5).simulate()
    scaled = replace(scan, kspace=scan.kspace * factor, noise=scan.noise * factor)
    first, second = (analyse(each, MriSettings(samples=8)) for each in (scan, scaled))
    for name in ("flow_rate", "flow_rate_std"):
        assert second[name] == pytest.approx(first[name], rel=1e-3)


def test_l1_std_is_the_scatter_of_repeated_scans():
    case = PipeScan(shape=(24, 24), sampling=0.5, noise="stated")
    scans = [case.model_copy(update={"seed": seed}).simulate()[0] for seed in range(100)]
    inside = scans[0].mask > 0
    phases = [solve_nominal(scan, MriSettings(), 0, 0).phases.phase[0, 0][inside] for scan in scans]
    stated = analyse(scans[0], MriSettings(samples=200))["velocity_noise_std"][inside]
    assert np.mean(stated) == pytest.approx(np.std(phases, axis=0).mean() * VENC / np.pi, rel=0.1)


@pytest.mark.parametrize(("recon", "coils"), [("l1", 1), ("l1", 3), ("fixed-point", 1)])
def test_the_adjoint_solve_agrees_with_a_complete_set_of_small_steps(recon, coils):
    scan, _ = PipeScan(shape=(10, 12), sampling=0.6, coils=coils, support=True).simulate()
    stds = [
        analyse(scan, MriSettings(recon=recon, undersampling_error=False, **how))["flow_rate_std"]
        for how in ({"method": "linear", "samples": 2}, {"samples": "all", "alpha": 1e-3})
    ]
    assert stds[0] == pytest.approx(stds[1], rel=0.02)


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ({"coils": 2, "components": 2}, {"recon": "direct", "method": "mc", "pixel": [(8, 8)]}),
        ({"components": 0}, {"recon": "fixed-point", "sigma_points": "axis"}),
        ({"static_ring": True}, {"background_order": 1}),
        ({"coils": 2}, {"recon": "l1"}),
    ],
)
def test_batches_run_on_a_device_that_refuses_numpy(case, settings):
    scan, _ = PipeScan(shape=(18, 17), sampling=0.7, support=True, **case).simulate()
    chosen = MriSettings(samples=7, **settings)
    nominal = solve_nominal(scan, chosen, 0, 0)
    fused, plain = (propagate(nominal, chosen, on, Runner()) for on in (Device(), StrictDevice()))
    inside = scan.mask.ravel() > 0
    for name in ("phase", "magnitude", "image"):
        found, expected = (getattr(each, name)[:, inside] for each in (plain, fused))
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-4 * expected.max())
    np.testing.assert_allclose(np.diag(plain.covariance), np.diag(fused.covariance), rtol=2e-3)


def test_stopping_early_is_warned_of():
    scan, _ = PipeScan(shape=(24, 24), sampling=0.4).simulate()
    result = analyse(scan, MriSettings(samples=4, max_iterations=3))
    assert any("did not converge" in warning for warning in result.warnings)


def test_the_undersampling_line_has_the_size_of_the_true_bias():
    case = PipeScan(shape=(48, 48), sampling=0.25, snr=300, noise="stated")
    scan, truth = case.simulate()
    flow = analyse(scan, MriSettings(samples=16)).measurands["flow_rate"]
    noise, own = flow.budget
    assert own.source.startswith("Undersampling")
    assert abs(flow.value - truth["flow_rate"][0]) > 2 * noise.contribution
    assert 1 / 3 < own.contribution / abs(flow.value - truth["flow_rate"][0]) < 3


@pytest.mark.parametrize(
    "case",
    [
        {"pattern": "lines", "static_ring": True, "pattern_seed": 2},
        {"coils": 4, "snr": 100, "seed": 1, "pattern_seed": 1},
    ],
    ids=["an object richer than its reconstruction", "rough coil sensitivities"],
)
def test_the_undersampling_line_allows_for(case):
    scan, truth = PipeScan(shape=(48, 48), sampling=0.3, **case).simulate()
    low, high = analyse(scan, MriSettings(samples=8)).measurands["flow_rate"].interval
    assert low < truth["flow_rate"][0] < high


def test_reshuffling_keeps_count_centre_and_whole_readouts():
    lines = np.fft.ifftshift(random_pattern((64,), 0.3))
    sampled = (lines[:, None] & (np.arange(20) != 9))[None, None]
    again = reshuffled(sampled, np.random.default_rng(0))
    assert again.sum() == sampled.sum()
    assert (again != sampled).any()
    assert again[0, 0, :7, :9].all()
    assert not again[..., 9].any()
    assert (again[..., 0] == again[..., 15]).all()


OFFSET = np.arange(32)[:, None] - 16 + np.zeros(32)
STRUCTURED = {
    "regular": (OFFSET % 2 == 0) | (abs(OFFSET) <= 3),
    "one-sided": OFFSET >= -5,
    "cut off": abs(OFFSET) <= 7,
}


@pytest.mark.parametrize("kind", STRUCTURED)
def test_a_structured_pattern_is_warned_of_and_its_error_is_not_missed(kind):
    case = PipeScan(shape=(32, 32), diameter=0.45, static_ring=True, snr=100, noise="stated")
    scan, truth = case.simulate()
    result = analyse(replace(scan, sampling=STRUCTURED[kind]), MriSettings(samples=8))
    flow = result.measurands["flow_rate"]
    assert abs(flow.value - truth["flow_rate"][0]) < 3 * flow.std
    assert any("regular, one-sided or cut off" in warning for warning in result.warnings)


@pytest.mark.parametrize("pattern", ["points", "lines"])
def test_random_patterns_are_not_structured(pattern):
    cases = [
        PipeScan(shape=(128, 64), sampling=0.4, pattern=pattern, pattern_seed=n) for n in range(10)
    ]
    assert not any(
        is_structured(np.fft.ifftshift(c.simulate()[0].sampling)[None, None]) for c in cases
    )


def test_a_handful_of_random_lines_counts_as_structured():
    scan, _ = PipeScan(shape=(48, 48), sampling=0.3, pattern="lines").simulate()
    assert is_structured(np.fft.ifftshift(scan.sampling)[None, None])


@pytest.mark.parametrize("coils", [1, 3])
def test_the_fused_fixed_point_of_a_full_grid_is_the_plain_one(coils):
    scan, _ = PipeScan(shape=(12, 13), coils=coils, support=True).simulate()
    settings = MriSettings(recon="fixed-point", lambda_tv=0.1, lambda_wavelet=0.05)
    nominal = solve_nominal(scan, settings, 0, 0)
    solver = nominal.reconstruction.solver
    change = np.random.default_rng(0).normal(size=(3, *nominal.scan.samples.shape, 2)) @ [1, 1j]
    fused, plain = solver.iterates(change), solver.iterates(change, force=0 * solver.image)
    for _ in range(3):
        np.testing.assert_allclose(next(fused), next(plain), atol=1e-10)
