import re
import runpy

import numpy as np
from matplotlib.image import imread

from helpers import ROOT

EXAMPLES = ROOT / "examples"


def test_slope_map(tmp_path, capsys):
    picture = tmp_path / "slope.png"
    runpy.run_path(str(EXAMPLES / "slope_map.py"))["main"](str(picture))
    report = capsys.readouterr().out
    assert "138,632 fits" in report
    assert float(re.search(r"at most (\S+)°", report)[1]) < 1e-8
    assert imread(picture).std() > 0.1


def test_choosing_a_method(tmp_path):
    picture, script = tmp_path / "methods.png", runpy.run_path(EXAMPLES / "choosing_a_method.py")
    error, loss = script["main"](str(picture))
    kappa, epsilon = script["CONDITIONS"], script["EPSILON"]
    for method in ("auto", "qr", "pivoted_qr", "svd"):
        assert (error[method] < 10 * epsilon * kappa)[kappa < 1e13].all()
    (middle,) = (kappa == 1e5).nonzero()[0]
    assert error["cholesky"][middle] > 1000 * error["qr"][middle]
    assert loss["cgs"][middle] > 100 * loss["mgs"][middle] > 1e5 * loss["householder"][middle]
    assert max(loss["householder"].max(), loss["givens"].max()) < 10 * epsilon
    assert imread(picture).std() > 0.1


def test_trend_map(tmp_path):
    picture = tmp_path / "trends.png"
    trend, truth = runpy.run_path(EXAMPLES / "trend_map.py")["main"](str(picture))
    assert 0.02 < np.isnan(trend).mean() < 0.04  # the island
    assert np.nanstd(trend - truth) < 0.05  # noise of 0.3 in 144 months of 240 gives 0.043
    assert imread(picture).std() > 0.1


def test_firm_coefficients(tmp_path):
    picture = tmp_path / "firms.png"
    table = runpy.run_path(EXAMPLES / "firm_coefficients.py")["main"](str(picture))
    # The least-squares estimates that textbooks give for this firm.
    found = table.loc["General Electric", ["coef_value", "coef_capital"]]
    assert found.astype(float).round(4).tolist() == [0.0266, 0.1517]
    assert imread(picture).std() > 0.1


def test_rolling_betas(tmp_path, capsys):
    picture = tmp_path / "betas.png"
    betas, truth = runpy.run_path(EXAMPLES / "rolling_betas.py")["main"](str(picture))
    assert "Regression of asset: OK" in capsys.readouterr().out
    assert ((betas - truth).abs().median() < 0.05).all()
    assert betas[:59].isna().all(axis=None)
    assert betas[80:].notna().all(axis=None)
    assert imread(picture).std() > 0.05


def test_tracking(tmp_path):
    picture = tmp_path / "tracking.png"
    error, deviation = runpy.run_path(EXAMPLES / "tracking.py")["main"](str(picture))
    assert (abs(np.std(error / deviation, axis=(0, 2)) - 1) < 0.08).all()  # 5 standard errors
    assert error[:, :45].std() < 1.5  # half the noise
    assert imread(picture).std() > 0.05


def test_denoising(tmp_path):
    picture = tmp_path / "denoising.png"
    noise, error, lam = runpy.run_path(EXAMPLES / "denoising.py")["main"](str(picture))
    assert np.median(error / noise) < 1 / 3
    assert np.median(lam[-50:]) > 30 * np.median(lam[:50])
    assert imread(picture).std() > 0.05


def test_sparse_recovery(tmp_path):
    picture = tmp_path / "recovery.png"
    recovered = runpy.run_path(EXAMPLES / "sparse_recovery.py")["main"](str(picture))
    assert recovered[:4].min() == 1  # up to 8 spikes
    assert recovered[-1] < 0.5
    assert imread(picture).std() > 0.05


def test_unmixing(tmp_path):
    picture = tmp_path / "unmixing.png"
    shares, free, truth = runpy.run_path(EXAMPLES / "unmixing.py")["main"](str(picture))
    assert shares.min() == 0
    np.testing.assert_allclose(shares.sum(axis=0), 1)
    assert np.std(shares - truth) < 0.6 * np.std(free - truth)
    assert imread(picture).std() > 0.1


def test_localisation(tmp_path):
    picture = tmp_path / "localisation.png"
    misses, errors = runpy.run_path(EXAMPLES / "localisation.py")["main"](str(picture))
    assert abs(np.std(misses / errors) - 1) < 0.02  # the errors are the Cramér-Rao bound
    assert abs(np.mean(misses)) < 1e-3
    assert imread(picture).std() > 0.1


def test_gene_counts(tmp_path):
    picture = tmp_path / "genes.png"
    fit, truth = runpy.run_path(EXAMPLES / "gene_counts.py")["main"](str(picture))
    assert 0 < np.mean(fit.status == 8) < 0.02
    # Dispersions from 48 samples are a little low, and the errors with them.
    assert 1 < np.nanstd((fit.coef[:, 1] - truth) / fit.stderr[:, 1]) < 1.1
    assert imread(picture).std() > 0.05


def test_t2_spectra(tmp_path):
    picture = tmp_path / "spectra.png"
    share, truth = runpy.run_path(EXAMPLES / "t2_spectra.py")["main"](str(picture))
    assert 0.4 < np.isnan(share).mean() < 0.5  # the air
    assert np.nanmean((share - truth) ** 2) ** 0.5 < 0.02  # of shares from 0 to 0.16
    assert imread(picture).std() > 0.1


def test_decay_map(tmp_path):
    picture = tmp_path / "decays.png"
    rate, error, truth = runpy.run_path(EXAMPLES / "decay_map.py")["main"](str(picture))
    assert 0.4 < np.isnan(rate).mean() < 0.5  # the air
    # Student's t with 10 degrees of freedom has this spread.
    assert abs(np.nanstd((rate - truth) / error) - (10 / 8) ** 0.5) < 0.03
    assert imread(picture).std() > 0.1
