import json

import numpy as np

import jaxfade as jf
from jaxfade.cli import main
from jaxfade.inference.rician_model import RicianModel
from tests.helpers import close, key, sigmas

NARROW = "sample --shape 4 4 --spacing 0.5 --cluster 0 0 400 --output h.npy --quiet --json"


def run(capsys, options):
    assert main(f"{NARROW} {options}".split()) == 0
    return json.loads(capsys.readouterr().out)


def test_the_advice_names_a_padding_that_works(capsys):
    report = run(capsys, "--padding 2")
    close(report["covariance_error"], 0.655, atol=0.002)
    assert "--method auto" in report["advice"]
    assert "--padding 16" in report["advice"]
    cured = run(capsys, "--padding 16")
    assert cured["covariance_error"] < 0.02
    assert "advice" not in cured


def test_the_automatic_method_is_right_at_every_lag(capsys):
    assert run(capsys, "--method auto")["covariance_error"] < 1e-3
    field = jf.fading(jf.Grid((4, 4), 0.5), jf.VonMisesFisher([0, 0, 1], 400.0))
    close(np.load("h.npy")[0], field.sample(key()), atol=5e-3)


def test_a_saved_rician_fit_is_drawn_with_its_line_of_sight(capsys):
    jf.save_model(RicianModel(jf.Isotropic(), [0, 0, 1], 3.0), "fit.json")
    command = "sample --shape 4 4 --spacing 0.5 --model fit.json --method auto --count 400"
    assert main(f"{command} --output h.npy --quiet --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["sample_correlation_error"] < 0.05
    close(np.load("h.npy").mean(), 0.75**0.5, atol=sigmas(1) * np.sqrt(0.25 / 400))
