from dataclasses import replace

import numpy as np
import pytest
import pywt
from scipy.optimize import minimize

from tests.mri.scans import VENC, gaussian, pipe_images, random_pattern, scan_of, to_kspace
from uqflow.compute.device import Device
from uqflow.core.errors import InputError
from uqflow.mri import Measurement, MriSettings, analyse
from uqflow.mri.propagation import frames
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.simulate.mri import PipeScan


def image_of(scan, **settings):
    return (
        frames.image_of(scan, MriSettings(**settings), 0, 0)[:, 0]
        * frames.scan_of(scan, 0, 0).scale
    )


def phase_of(scan, **settings):
    reference, encoded = image_of(scan, **settings)
    return np.angle(encoded * reference.conj())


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
        for weight, matrices, joint in ((0.5, steps, False), (0.8, [details], True)):
            terms = [matrix @ x for matrix in matrices]
            squares = sum(abs(term) ** 2 for term in terms)
            norms = np.sqrt((squares.sum(1, keepdims=True) if joint else squares) + smoothing)
            gain = weight * std * (np.sqrt(2) if joint else 1)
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
        phase = phase_of(scan, recon=recon)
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
    phases = [phase_of(scan)[inside] for scan in scans]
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


def test_stopping_early_is_warned_of():
    scan, _ = PipeScan(shape=(24, 24), sampling=0.4).simulate()
    result = analyse(scan, MriSettings(samples=4, max_iterations=3))
    assert any("did not converge" in warning for warning in result.warnings)


@pytest.mark.parametrize("coils", [1, 3])
def test_the_fused_fixed_point_of_a_full_grid_is_the_plain_one(coils):
    scan, _ = PipeScan(shape=(12, 13), coils=coils, support=True).simulate()
    settings = MriSettings(recon="fixed-point", lambda_tv=0.1, lambda_wavelet=0.05)
    whitened = frames.scan_of(scan, 0, 0)
    solver = reconstruct(whitened, settings, Device()).solver
    change = np.random.default_rng(0).normal(size=(3, *whitened.samples.shape, 2)) @ [1, 1j]
    fused, plain = solver.iterates(change), solver.iterates(change, force=0 * solver.image)
    for _ in range(3):
        np.testing.assert_allclose(next(fused), next(plain), atol=1e-10)
